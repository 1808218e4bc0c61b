"""Linear operators on complex64 arrays with any number of spatial axes."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from ksteer_gadgets.algorithms.operators.convolution import Convolution


class Operator(Protocol):
    """A, Aᴴ and AᴴA. Each returns a new array."""

    def forward(self, images: np.ndarray, /) -> np.ndarray: ...

    def adjoint(self, samples: np.ndarray, /) -> np.ndarray: ...

    def normal(self, images: np.ndarray, /) -> np.ndarray: ...


class Fourier(Operator, Protocol):
    """√W F: from images (..., *shape) to samples (..., readout, sample). Methods rely on only this."""

    shape: tuple[int, ...]
    weights: np.ndarray
    """W, (readout, sample)."""
    on_grid: bool
    sampling: np.ndarray
    """On a grid, the mask of `shape`; otherwise the trajectory (readout, sample, axis)."""

    @property
    def convolution(self) -> "Convolution":
        """The normal operator, in the form that runs between coils."""
