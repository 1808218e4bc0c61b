"""Linear extrapolation of the missing lines."""

from collections.abc import Iterator

from ksteer_gadgets.algorithms.calibration.extrapolation import extrapolate
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.trajectories.coverage import fold_count
from ksteer_gadgets.frames import CartesianFrame, FrameImage
from ksteer_gadgets.recon.iterative import measurement_of
from ksteer_gadgets.recon.line_method import LineMethod


class Wiener(LineMethod):
    """Boiman's Eq. 7, coil by coil, with the line covariance of the reference."""

    method = "wiener"

    def process(self, frame: CartesianFrame) -> Iterator[FrameImage]:
        reference, decay, kspace = self.reference(frame), self.decay(frame), frame.kspace
        if decay is not None or not frame.mask.all():
            if reference is None:
                self.scan.note("wiener has no reference scan, and models the covariance from the data")
            if fold_count(frame.mask) > 1:
                self.scan.warn("wiener does not use coil sensitivities, so aliasing may remain; pocs does")
            kspace = extrapolate(measurement_of(frame), reference, decay).kspace
        yield self.image(frame, to_image(kspace))
