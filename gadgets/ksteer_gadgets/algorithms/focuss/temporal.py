"""k-t FOCUSS on a whole series: minimises Σ |A_t S x_t - y_t|² + λ R(temporal spectrum of x)."""

from collections.abc import Sequence

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss.options import FEWEST_ITERATIONS, MOST_ITERATIONS, FocussOptions
from ksteer_gadgets.algorithms.priors.temporal import TemporalComponents
from ksteer_gadgets.algorithms.solvers.continuation import Pace, settle
from ksteer_gadgets.algorithms.solvers.descent import Descent
from ksteer_gadgets.algorithms.solvers.stopping import Outcome, run_steps


def reconstruct_together(
    frames: Sequence[Measurement], options: FocussOptions, deadline_s: float | None = None
) -> Outcome:
    """All frames' images (frame, *spatial) at once."""
    prepared = PreparedSeries.of(frames)
    target, pace = prepared.series.target, Pace(prepared.component_decay(), tolerance=2e-3)
    prior = TemporalComponents(options.spatial_prior(frames[0]), len(frames))
    descent = Descent(prepared.series.operator.normal, target, np.zeros_like(target))
    steps = settle(descent, prior, *prepared.component_thresholds(options.strength), pace)
    outcome = run_steps(steps, target, options.iterations or MOST_ITERATIONS, deadline_s, FEWEST_ITERATIONS)
    return prepared.finished(outcome)
