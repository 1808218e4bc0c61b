"""STCR from a prepared series to its images, with the decision whether to reorder."""

from dataclasses import dataclass

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.algorithms.stcr.holdout import held_out_ratio
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.order_estimates import fit_training
from ksteer_gadgets.algorithms.stcr.solver import Solver

# Reordering must predict the held-out samples at least this well, relative to plain TV.
_REQUIRED_RATIO = 0.99


@dataclass(frozen=True)
class StcrResult:
    outcome: Outcome
    orders: str
    """Where the orders came from in the end."""
    held_out_ratio: float | None = None


def reconstruct(series: PreparedSeries, options: StcrOptions, deadline_s: float | None = None) -> StcrResult:
    training = None if options.training is None else fit_training(options.training, series)
    source, ratio = options.candidate, None
    if options.orders == "auto":
        ratio = held_out_ratio(series, options, source, training, deadline_s)
        source = source if ratio is not None and ratio < _REQUIRED_RATIO else "none"
    outcome = Solver(series, options, deadline_s).solve(source, training)
    return StcrResult(series.finished(outcome), source, ratio)
