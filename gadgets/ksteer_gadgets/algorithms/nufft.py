"""The public name of the non-uniform FFT."""

from ksteer_gadgets.algorithms.operators.nufft import Nufft

__all__ = ["Nufft"]
