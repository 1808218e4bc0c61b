"""Scans run in worker processes, so that one that crashes takes nothing else with it."""
