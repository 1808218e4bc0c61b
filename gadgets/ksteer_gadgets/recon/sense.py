"""The SENSE gadget."""

from collections.abc import Iterator

from ksteer_gadgets.algorithms.sense import solve_sense
from ksteer_gadgets.frames import CartesianFrame, Frame, FrameImage, NonCartesianFrame
from ksteer_gadgets.recon.base import Reconstruction
from ksteer_gadgets.recon.iterative import measurement_of
from ksteer_gadgets.settings import setting


class Sense(Reconstruction):
    """The least-squares image under estimated coil sensitivities, with no prior."""

    consumes = (CartesianFrame, NonCartesianFrame)
    method = "sense"

    iterations: int | None = setting(
        None, "Conjugate gradient steps; auto stops on convergence, or after 50.", minimum=1, maximum=10_000
    )

    def process(self, frame: Frame) -> Iterator[FrameImage]:
        outcome = solve_sense(measurement_of(frame), self.scan.warn, self.iterations, frame.info.deadline_s)
        yield self.solved_image(frame, outcome.image, outcome)
