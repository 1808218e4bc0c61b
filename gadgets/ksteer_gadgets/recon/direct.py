"""FFT or gridding, and root sum of squares."""

from collections.abc import Iterator
from dataclasses import replace

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.frames import CartesianFrame, Frame, FrameImage, NonCartesianFrame
from ksteer_gadgets.output.geometry import apply_fit, fit_grid
from ksteer_gadgets.recon.base import Reconstruction


class Direct(Reconstruction):
    """Zero-fills what is missing."""

    method = "direct"
    consumes = (CartesianFrame, NonCartesianFrame)

    def process(self, frame: Frame) -> Iterator[FrameImage]:
        info = frame.info
        if isinstance(frame, CartesianFrame):
            coil_images = to_image(frame.kspace)
        else:
            coil_images = grid(frame.samples, frame.trajectory, frame.shape)
        if info.plane_count == 1 and coil_images.ndim == 3:
            # Interpolating before the coils are combined is exact; afterwards it is only close.
            fits = fit_grid(info, (1, *coil_images.shape[1:]), self.scan)
            interpolated_bytes = (
                len(coil_images) * fits[1].interpolated * fits[2].interpolated * coil_images.itemsize
            )
            self.scan.limits.check("max_frame_mb", interpolated_bytes, "the interpolated coil images")
            # The phase reference spans the whole grid, so the crop comes last.
            uncropped = [replace(fit, size=fit.interpolated) for fit in fits[1:]]
            image = self.image(frame, apply_fit(coil_images, uncropped))
            info.fov_mm, info.recon = (fits[0].fov_mm, fits[1].fov_mm, fits[2].fov_mm), None
            yield replace(image, pixels=resize_centred(image.pixels, (fits[1].size, fits[2].size)))
        else:
            yield self.image(frame, coil_images)
