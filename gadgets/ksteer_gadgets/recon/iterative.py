"""Between frames and the iterative methods that take any trajectory."""

from typing import TYPE_CHECKING

import numpy as np

from ksteer_gadgets.algorithms.stopping import Outcome
from ksteer_gadgets.frames import CartesianFrame, Frame, FrameImage

if TYPE_CHECKING:
    from ksteer_gadgets.algorithms.measurement import Measurement


def measurement_of(frame: Frame) -> "Measurement":
    from ksteer_gadgets.algorithms.measurement import Measurement

    if isinstance(frame, CartesianFrame):
        return Measurement.on_grid(frame.kspace, frame.mask, frame.calibration)
    return Measurement.along(frame.samples, frame.trajectory, frame.shape)


def image_of(frame: Frame, pixels: np.ndarray, outcome: Outcome, method: str) -> FrameImage:
    frame.info.meta["Iterations"] = str(outcome.iterations)
    if outcome.cut_short:
        frame.info.meta["IterationsCut"] = f"stopped at the deadline after {outcome.iterations} iterations"
    return FrameImage(info=frame.info, pixels=pixels, method=method)
