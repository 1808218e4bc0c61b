"""Pulseq sequences that follow a plan, and the scouts that come before one."""

from ksteer_sequences.pulseq.export import build_sequence, write_sequence
from ksteer_sequences.pulseq.rings import ring_scout
from ksteer_sequences.pulseq.straight import column_scout

__all__ = ["build_sequence", "column_scout", "ring_scout", "write_sequence"]
