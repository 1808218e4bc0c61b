"""Gadgets that turn frames into images."""
