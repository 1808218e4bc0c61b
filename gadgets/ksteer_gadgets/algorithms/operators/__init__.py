"""Linear operators on complex64 arrays with any number of spatial axes."""

from typing import Protocol

import numpy as np


class Operator(Protocol):
    """A, Aᴴ and AᴴA. Each returns a new array."""

    def forward(self, images: np.ndarray, /) -> np.ndarray: ...

    def adjoint(self, samples: np.ndarray, /) -> np.ndarray: ...

    def normal(self, images: np.ndarray, /) -> np.ndarray: ...
