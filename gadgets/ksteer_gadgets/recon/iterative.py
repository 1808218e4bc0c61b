"""Between frames and the iterative methods."""

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.frames import CartesianFrame, Frame, FrameInfo
from ksteer_gadgets.gadget import Scan


def measurement_of(frame: Frame) -> Measurement:
    if isinstance(frame, CartesianFrame):
        return Measurement.on_grid(frame.kspace, frame.mask, frame.calibration).knowing(frame.info.noise_std)
    return Measurement.along(frame.samples, frame.trajectory, frame.shape).knowing(frame.info.noise_std)


def cut_note(iterations: int) -> str:
    return f"stopped at the deadline after {iterations} iterations"


def report_iterations(info: FrameInfo, outcome: Outcome, scan: Scan) -> None:
    info.meta["Iterations"] = str(outcome.iterations)
    if outcome.cut_short:
        info.meta["IterationsCut"] = cut_note(outcome.iterations)
        if info.meta.pop("EstimatedError", None):
            scan.warn("EstimatedError is withheld: deadline_ms cut the reconstruction short")
