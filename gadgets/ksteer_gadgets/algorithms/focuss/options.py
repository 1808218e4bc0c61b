"""What can be chosen about a FOCUSS reconstruction."""

from dataclasses import dataclass

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.algorithms.priors.wavelets import Wavelets
from ksteer_gadgets.errors import KsteerError

VARIANTS = ("wavelets", "gradients", "temporal", "published", "cg", "fbp")
MOST_ITERATIONS = 45
# The fewest iterations under a deadline, so that a late frame shows its own data and not the last frame's.
FEWEST_ITERATIONS = 4


@dataclass(frozen=True, kw_only=True)
class FocussOptions:
    """None stands for the variant's own default."""

    variant: str = "wavelets"
    """What is reweighted ("published": the pixels), or one of the paper's baselines, "cg" and "fbp"."""
    exponent: float | None = None
    """The paper's p, from 0.5 to 1."""
    strength: float = 1.0
    """Multiplies the threshold, or the λ, that is chosen from the data."""
    iterations: int | None = None
    """The most reweightings; for "cg", the number of steps."""
    inner_iterations: int = 5
    """Conjugate gradient steps for each reweighting of the published form."""
    prior: Prior | None = None
    """In place of the wavelets or gradients."""

    def spatial_prior(self, frame: Measurement) -> Prior:
        as_gradient = self.variant == "gradients"
        # On a grid, what leaves one edge of the image enters at the other.
        border = "wrap" if frame.fourier.on_grid else "symmetric"
        exponent, levels = self.exponent or 0.75, 1 if as_gradient else 2
        return self.prior or Wavelets(
            len(frame.shape), exponent, levels, border=border, as_gradient=as_gradient
        )

    def __post_init__(self) -> None:
        if self.variant not in VARIANTS:
            raise KsteerError(
                f"the FOCUSS variant must be one of {', '.join(VARIANTS)}, not {self.variant!r}"
            )
        if self.exponent is not None and not 0.5 <= self.exponent <= 1:
            raise KsteerError(f"the FOCUSS exponent must be from 0.5 to 1, not {self.exponent}")
        if self.prior is not None and self.variant in ("published", "cg", "fbp"):
            raise KsteerError(f"the {self.variant} variant of FOCUSS takes no prior")
        if not self.strength >= 0:
            raise KsteerError(f"the FOCUSS strength must not be negative, but is {self.strength}")
        if self.inner_iterations < 1 or (self.iterations is not None and self.iterations < 1):
            raise KsteerError("FOCUSS needs at least one iteration")
