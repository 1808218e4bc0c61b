"""POCS for undersampled and partial Cartesian frames."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.calibration.extrapolation import extrapolate
from ksteer_gadgets.algorithms.compute.fused import is_compiling, start_compiling
from ksteer_gadgets.algorithms.compute.threads import Overlapped
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.pocs.accelerated import solve_accelerated
from ksteer_gadgets.algorithms.pocs.published import (
    DEFAULT_PROJECTIONS,
    PROJECTIONS,
    check_projections,
    solve_published,
)
from ksteer_gadgets.algorithms.pocs.reconstruct import calibrate_and_solve
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, FrameImage, MovedVolume, SeriesKey
from ksteer_gadgets.recon.calibrations import Calibrations
from ksteer_gadgets.recon.iterative import measurement_of, report_iterations
from ksteer_gadgets.recon.line_method import LineMethod
from ksteer_gadgets.settings import setting

_WARM_START_BUDGET_BYTES = 64 * 2**20
_USUAL_ITERATIONS = 15

_Solved = tuple[CartesianFrame, Outcome, list[str]]
"""With the warnings that are due."""


class Pocs(LineMethod):
    """Parallel imaging, compressed sensing and partial Fourier in one iteration."""

    method = "pocs"
    consumes = (CartesianFrame, MovedVolume)

    algorithm: str = setting(
        "accelerated",
        "accelerated adds wavelet shrinkage and momentum; published is Boiman's cycle of projections.",
        choices=("accelerated", "published"),
    )
    iterations: int | None = setting(
        None, "Iterations; auto stops on convergence.", minimum=1, maximum=10_000
    )
    strength: float = setting(
        1.0,
        "Multiplies the shrinkage threshold, which follows the noise (accelerated).",
        minimum=0.01,
        maximum=100,
    )
    warm_start: bool = setting(
        False,
        "Start from the last frame if it fits the new data: quicker, but the series drifts (accelerated).",
    )
    wiener_start: bool = setting(
        False, "Start from the Wiener estimate; in published it is also the centre of the reference sphere."
    )
    projections: str | None = setting(
        None, f"Some of {', '.join(PROJECTIONS)}, joined by commas; auto is all but data (published)."
    )
    quality_factor: float = setting(1.0, "Multiplies every threshold (published).", minimum=0.01, maximum=100)
    relax_thresholds: bool = setting(True, "Tune uncertain thresholds while iterating (published).")

    def start(self) -> None:
        super().start()
        chosen = self.projections
        self._names = DEFAULT_PROJECTIONS if chosen is None else tuple(map(str.strip, chosen.split(",")))
        check_projections(self._names)
        if self.algorithm != "published" and (chosen or self.quality_factor != 1):
            raise KsteerError("projections and quality_factor need algorithm=published")
        self._calibrations, self._planes = Calibrations(), Overlapped[_Solved]()
        self._previous: dict[SeriesKey, np.ndarray] = {}
        self.scan.methods[self.method] = self.solve

    def process(self, frame: CartesianFrame | MovedVolume) -> Iterator[FrameImage]:
        if isinstance(frame, MovedVolume):
            yield self._at_rest(frame)
            return
        if frame.info.plane_count > 1 and not frame.info.series.plane:
            start_compiling(_USUAL_ITERATIONS * frame.mask.size * frame.info.plane_count)
        # Until the kernels are compiled, planes go one by one, so that timing does not decide which use them.
        is_last = frame.info.is_last_plane or not is_compiling()
        for solved, solution, warnings in self._planes.add(self._job(frame), is_last=is_last):
            for warning in warnings:
                self.scan.warn(warning)
            yield self._finished(solved, solution)

    def _at_rest(self, volume: MovedVolume) -> FrameImage:
        from ksteer_gadgets.algorithms.motion.volume_correction import solve_volume

        solution = solve_volume(
            volume.shots,
            volume.check,
            volume.noise_std,
            strength=self.strength,
            iterations=self.iterations,
            deadline_s=volume.info.deadline_s,
            advance=self.scan.advance,
        )
        report_iterations(volume.info, solution, self.scan)
        return self.image(volume, solution.image)

    def _job(self, frame: CartesianFrame) -> Callable[[], _Solved]:
        """The part of a frame's work that another thread may do."""
        info, decay, measured = frame.info, self.decay(frame), measurement_of(frame)
        calibration = self._calibrations.best(frame, measured)
        reference = self.reference(frame) if self.wiener_start or self.algorithm == "published" else None
        if frame.mask.all() and decay is None:
            return lambda: (frame, Outcome(to_image(frame.kspace)), [])
        previous, warnings = self._previous.pop(info.series, None), list[str]()
        solve = partial(
            self.solve,
            decay=decay,
            reference=reference,
            previous=previous,
            deadline_s=info.deadline_s,
            is_real_time=info.is_interleaved,
        )
        return lambda: (
            frame,
            calibrate_and_solve(
                solve, measured, calibration, warnings.append, self._calibrations.maps(frame)
            ),
            warnings,
        )

    def _finished(self, frame: CartesianFrame, solution: Outcome) -> FrameImage:
        if solution.iterations:
            report_iterations(frame.info, solution, self.scan)
        # A frame that was cut short still holds aliasing, which a low threshold would never remove.
        has_room = len(self._previous) * frame.kspace.nbytes < _WARM_START_BUDGET_BYTES
        if self.warm_start and has_room and solution.iterations and not solution.cut_short:
            self._previous[frame.info.series] = solution.image
        return self.image(frame, solution.image)

    def solve(
        self,
        frame: Measurement,
        maps: np.ndarray,
        decay: np.ndarray | None = None,
        reference: np.ndarray | None = None,
        previous: np.ndarray | None = None,
        deadline_s: float | None = None,
        is_real_time: bool = False,
    ) -> Outcome:
        if self.algorithm == "published":
            return solve_published(
                frame,
                maps,
                decay=decay,
                names=self._names,
                reference=reference,
                wiener_start=self.wiener_start,
                quality_factor=self.quality_factor,
                relax=self.relax_thresholds,
                iterations=self.iterations,
                deadline_s=deadline_s,
            )
        return solve_accelerated(
            frame,
            maps,
            decay=decay,
            strength=self.strength,
            iterations=self.iterations,
            start=to_image(extrapolate(frame, reference, decay).kspace) if self.wiener_start else None,
            previous=previous,
            deadline_s=deadline_s,
            is_real_time=is_real_time,
        )
