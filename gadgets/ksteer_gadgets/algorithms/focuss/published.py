"""PR-FOCUSS as Ye et al. give it (MRM 57:764, Table 1, with the λ of Eq. 32)."""

from collections.abc import Callable, Iterator

import numpy as np

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.nufft import Nufft
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.solvers.stopping import run_steps


def baseline_steps(
    frame: Measurement, coils: Coils, options: FocussOptions
) -> tuple[Iterator[np.ndarray], int]:
    """One of the paper's two iterations, which weigh all samples alike, and its number of steps."""
    fourier = frame.fourier
    sense = Sense(fourier if fourier.on_grid else Nufft(fourier.sampling, frame.shape), coils)
    target = sense.adjoint(frame.samples)
    if options.variant == "cg":
        return conjugate_gradients(sense.normal, target), 100
    # λ follows the noise's power over the signal's, as in a Wiener filter.
    signal_power = max(float(np.mean(np.square(np.abs(coils.adjoint(frame.coil_images)[0])))), 1e-30)
    steps = reweight_pixels(
        sense.normal,
        target,
        exponent=options.exponent or 0.5,
        regularisation=0.7 * options.strength * frame.noise_std**2 / signal_power,
        inner_iterations=options.inner_iterations,
    )
    return steps, 20


def reweight_pixels(
    normal: Callable[[np.ndarray], np.ndarray],
    back_projection: np.ndarray,
    *,
    exponent: float = 0.5,
    regularisation: float = 0.0,
    inner_iterations: int = 5,
) -> Iterator[np.ndarray]:
    """The image after each reweighting, without end, from AᴴA and Aᴴy.

    Each step minimises |y - A W q|² + λ |q|², where W is the last image's magnitude to the power
    `exponent`, scaled to a largest value of 1 so that λ does not depend on the data's scale.
    """
    image = back_projection
    while True:
        magnitudes = np.abs(image)
        weights = (magnitudes / max(float(magnitudes.max()), 1e-30)) ** exponent
        # Weights shrink with every step where the image is empty, and denormal numbers are slow.
        weights[weights < 1e-6] = 0

        def weighted(q: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            return weights * normal(weights * q) + regularisation * q

        steps = conjugate_gradients(weighted, weights * back_projection)
        image = weights * run_steps(steps, np.zeros_like(image), inner_iterations).image
        yield image
