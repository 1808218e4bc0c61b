"""Projections onto convex sets (Boiman, Peled and Yeshurun, Magn Reson Imaging, 2004)."""

from ksteer_gadgets.algorithms.pocs.reconstruct import pocs, published_pocs

__all__ = ["pocs", "published_pocs"]
