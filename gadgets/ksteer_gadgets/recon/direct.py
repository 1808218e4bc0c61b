"""FFT or gridding, and root sum of squares."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.coils import mix_coils, principal_coils
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.frames import CartesianFrame, Frame, FrameImage, NonCartesianFrame
from ksteer_gadgets.output.geometry import apply_fit, fit_grid
from ksteer_gadgets.recon.base import Reconstruction


class Direct(Reconstruction):
    """Zero-fills what is missing. The phase is that of the slice's strongest virtual coil."""

    method = "direct"
    consumes = (CartesianFrame, NonCartesianFrame)

    def start(self) -> None:
        self._phase_references: dict[tuple[int, ...], np.ndarray] = {}

    def process(self, frame: Frame) -> Iterator[FrameImage]:
        info = frame.info
        if isinstance(frame, CartesianFrame):
            coil_images = to_image(frame.kspace)
        else:
            from ksteer_gadgets.algorithms.gridding import grid

            coil_images = grid(frame.samples, frame.trajectory, frame.shape)
        if info.plane_count == 1:
            # Interpolating before the coils are combined is exact; afterwards it is only close.
            fits = fit_grid(info, (1, *coil_images.shape[1:]), self.scan)
            interpolated_bytes = (
                len(coil_images) * fits[1].interpolated * fits[2].interpolated * coil_images.itemsize
            )
            self.scan.limits.check("max_frame_mb", interpolated_bytes, "the interpolated coil images")
            coil_images = apply_fit(coil_images, fits[1:])
            info.fov_mm, info.recon = (fits[0].fov_mm, fits[1].fov_mm, fits[2].fov_mm), None
        place = (info.series.space, info.series.slice, len(coil_images))
        if place not in self._phase_references:
            self._phase_references[place] = principal_coils(coil_images[:, ::4, ::4])[0][:1]
        reference = mix_coils(self._phase_references[place], coil_images)[0]
        size = np.abs(reference)
        phase = np.divide(reference, size, out=np.ones_like(reference), where=size > 1e-30)
        yield FrameImage(info=info, pixels=root_sum_of_squares(coil_images) * phase, method=self.method)
