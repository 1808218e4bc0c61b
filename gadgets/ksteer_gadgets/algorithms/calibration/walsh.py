"""Walsh's adaptive coil sensitivities from gridded, streaky coil images, updated through a series."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.espirit import unit_norm
from ksteer_gadgets.algorithms.compute.arrays import unit_phase
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.operators.blur import Blur

# Shares of the field of view. The first removes streaks, which would set the maps of dim regions.
_IMAGE_BLUR = 0.014
_BLUR = 0.018
_MEMORY = 0.7
"""The weight of the earlier frames' maps in each update."""


class Walsh:
    """The leading eigenvector of the local coil covariance (Walsh et al., MRM 43:682), by power iteration.

    The phase is that of the first coil, which should be the strongest virtual one.
    """

    def __init__(self) -> None:
        self._nodes: np.ndarray | None = None

    def __call__(self, frame: Measurement) -> np.ndarray:
        """The maps, updated with this frame."""
        coarse = Blur(frame.shape, _IMAGE_BLUR).forward(frame.coil_images)
        blur = Blur(coarse.shape[1:], _BLUR)

        def power_step(nodes: np.ndarray | None) -> np.ndarray:
            image = (
                coarse[0] if nodes is None else (unit_norm(blur.adjoint(nodes)).conj() * coarse).sum(axis=0)
            )
            return blur.forward(coarse * image.conj())

        nodes = power_step(self._nodes)
        if self._nodes is None:
            nodes = power_step(power_step(nodes))
        else:
            # Without this the maps' common phase would drift from frame to frame.
            turn = unit_phase((self._nodes * nodes.conj()).sum(axis=0))
            nodes = _MEMORY * self._nodes + (1 - _MEMORY) * nodes * turn
        self._nodes = nodes
        return unit_norm(Blur(frame.shape, _BLUR).adjoint(nodes), 1e-30)[None]
