"""Keyhole and local-field extrapolation of a dynamic frame (Fahmy, Tawfik and Kadah)."""

from ksteer_gadgets.algorithms.local_field.extrapolate import lfgp, published_lfgp
from ksteer_gadgets.algorithms.local_field.published import keyhole
from ksteer_gadgets.algorithms.local_field.region import Region

__all__ = ["Region", "keyhole", "lfgp", "published_lfgp"]
