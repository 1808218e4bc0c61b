"""Direct reconstruction of non-Cartesian samples; for spokes, filtered back-projection."""

from ksteer_gadgets.algorithms.trajectories.gridding import grid

__all__ = ["grid"]
