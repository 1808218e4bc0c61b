"""Siemens twix (`.dat`) files, read as the MRD messages that siemens_to_ismrmrd would write."""

from ksteer_gadgets.deferred import deferred_init

# The package itself would load SciPy and matplotlib.
with deferred_init("twixtools"):
    from twixtools import hdr_def, mdh_def, quat

__all__ = ["hdr_def", "mdh_def", "quat"]
