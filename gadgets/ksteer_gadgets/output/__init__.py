"""Gadgets that turn reconstructed pixels into MRD images."""
