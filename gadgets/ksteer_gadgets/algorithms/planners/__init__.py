"""Choosing lines (after Boiman et al. 2004) and spoke angles (after Placidi et al.) from little data."""
