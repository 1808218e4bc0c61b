"""Gadgets that turn raw readouts into frames ready to reconstruct."""
