"""Local-field extrapolation: keyhole, with the change confined to a region."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.low_resolution import blurred_images, object_support
from ksteer_gadgets.algorithms.data.region import Region
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.algorithms.local_field.extrapolate import ChangedFrame, reference_maps
from ksteer_gadgets.algorithms.local_field.published import STARTS
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, SeriesKey
from ksteer_gadgets.output.geometry import regrid
from ksteer_gadgets.recon.iterative import report_iterations
from ksteer_gadgets.recon.keyhole import Keyhole
from ksteer_gadgets.settings import setting


class Lfgp(Keyhole):
    """Extrapolates the lines that a frame lacks, from knowing where it can differ from the first."""

    method = "lfgp"

    region: str | None = setting(
        None,
        "Where the object changes: Y0:Y1,X0:X1 in image pixels, ends excluded; "
        "object for all of it (Gerchberg-Papoulis); auto finds it in each frame.",
    )
    algorithm: str = setting(
        "edges",
        "edges: the change with fewest edges that fits; fixed-point: the limit of the published "
        "iteration, damped against noise; published: that iteration itself.",
        choices=("edges", "fixed-point", "published"),
    )
    iterations: int | None = setting(
        None,
        "Iterations; auto is 60 for edges, and the paper's 10 for published.",
        minimum=1,
        maximum=100_000,
    )
    first_image: str = setting("keyhole", "What the iteration starts from (published).", choices=STARTS)
    tolerance: float | None = setting(
        None,
        "Stop when a step moves the region by less than this part of it (published).",
        minimum=1e-7,
        maximum=1,
    )

    def start(self) -> None:
        super().start()
        if self.algorithm != "published" and (self.tolerance or self.first_image != "keyhole"):
            raise KsteerError("first_image and tolerance need algorithm=published")
        self._given = None if self.region in (None, "object") else Region.parse(self.region or "")
        self._maps: dict[SeriesKey, np.ndarray] = {}

    def complete(self, frame: CartesianFrame, reference: CartesianFrame) -> np.ndarray:
        info, mask = frame.info, frame.mask & reference.mask
        if not mask.any():
            return super().complete(frame, reference)
        if np.array_equal(mask, np.outer(mask.any(axis=1), reference.mask.any(axis=0))):
            # An asymmetric echo that the reference shares leaves the lines as whole as they can be.
            mask = np.broadcast_to(mask.any(axis=1, keepdims=True), mask.shape)
        changed = ChangedFrame(
            frame.kspace, mask, reference.kspace, self._region(reference), info.noise_std, self.scan.warn
        )
        if self.algorithm == "published":
            solution = changed.published(self.first_image, self.iterations, self.tolerance, info.deadline_s)
        elif self.algorithm == "fixed-point":
            solution = changed.fixed_point()
        else:
            if info.series not in self._maps:
                self._maps[info.series] = reference_maps(reference.kspace, reference.mask)
            solution = changed.sharpened(self._maps[info.series], self.iterations, info.deadline_s)
        found = changed.region and regrid(changed.region, frame.info, frame.shape, to_image_pixels=True)
        info.meta["Region"] = str(found or "none")
        report_iterations(info, solution, self.scan)
        return solution.image

    def _region(self, reference: CartesianFrame) -> Region | None:
        if self.region == "object":
            return Region.around(object_support(root_sum_of_squares(blurred_images(reference.kspace)), 0.0))
        return self._given and regrid(self._given, reference.info, reference.shape, to_image_pixels=False)
