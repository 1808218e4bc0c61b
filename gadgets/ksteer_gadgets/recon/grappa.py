"""The GRAPPA gadget."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.compute.threads import Overlapped, one_blas_thread
from ksteer_gadgets.algorithms.data.noise import SNR_UNIT_STD
from ksteer_gadgets.algorithms.grappa import calibration_block, regular_sampling
from ksteer_gadgets.algorithms.grappa.kernel import DEFAULT_REGULARISATION
from ksteer_gadgets.algorithms.grappa.lattice import Lattice, Sampling
from ksteer_gadgets.algorithms.grappa.unmixing import Unmixer
from ksteer_gadgets.frames import CartesianFrame, FrameImage, SeriesKey
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.recon.base import Reconstruction
from ksteer_gadgets.refresh import Refreshed
from ksteer_gadgets.settings import setting

_WEIGHTS_BUDGET_BYTES = 512 * MEGABYTE


class Grappa(Reconstruction):
    """Linear parallel imaging. A series keeps its weights, and renews them in the background."""

    consumes = (CartesianFrame,)
    method = "grappa"

    g_factor: bool = setting(False, "Also return each image's g-factor map, as a series of its own.")
    divide_by_g: bool = setting(
        False, "Divide by the g-factor, so that the noise is the same in every pixel."
    )
    regularisation: float = setting(
        DEFAULT_REGULARISATION,
        "Tikhonov weight of the kernel's fit; higher trades noise for aliasing.",
        minimum=0,
        maximum=10,
    )
    refresh_frames: int = setting(
        32,
        "Frames after which a series' weights are fitted again; 0 keeps the first.",
        minimum=0,
        maximum=1e6,
    )

    def start(self) -> None:
        self._unmixers: dict[tuple[SeriesKey, tuple[int, ...], Lattice], Refreshed[Unmixer]] = {}
        self._blocks: dict[tuple[int, ...], np.ndarray] = {}
        """The newest calibration data of each place, for frames that bring none."""
        self._planes = Overlapped[tuple[Unmixer, list[FrameImage]]]()
        self._background = ThreadPoolExecutor(1, "ksteer-weights")

    def process(self, frame: CartesianFrame) -> Iterator[FrameImage]:
        with one_blas_thread():
            results = list(
                self._planes.add(partial(self._reconstruct, frame), is_last=frame.info.is_last_plane)
            )
        # In order, since each plane takes its phase from those before.
        for unmixer, (image, *by_products) in results:
            yield replace(image, pixels=self.rephased(image.info, image.pixels, unmixer.maps))
            yield from by_products

    def finish(self) -> tuple[()]:
        self._background.shutdown(wait=False, cancel_futures=True)
        return ()

    def _reconstruct(self, frame: CartesianFrame) -> tuple[Unmixer, list[FrameImage]]:
        info, sampling = frame.info, regular_sampling(frame.mask, len(frame.kspace))
        unmixer = self._unmixer(frame, sampling)
        pixels, images = unmixer.image(frame.kspace, sampling), []
        if info.noise_std:
            # Fewer samples leave a pixel more noise, even where g is 1.
            extent = sampling.lattice.acceleration * np.count_nonzero(sampling.regular)
            gain = SNR_UNIT_STD / info.noise_std
            pixels *= gain * np.sqrt(frame.mask.size * np.count_nonzero(frame.mask)) / max(extent, 1)
        if self.g_factor or self.divide_by_g:
            if not info.noise_std:
                self.scan.warn(
                    "without a noise scan, the g-factor takes the coils' noise as equal and independent"
                )
            g_factor = unmixer.g_factor(sampling)
            pixels = pixels / g_factor.clip(1e-3) if self.divide_by_g else pixels
            images += [
                FrameImage(
                    info=replace(info), pixels=g_factor, method=self.method, kind="gfactor", signed=True
                )
            ] * self.g_factor
        return unmixer, [FrameImage(info=info, pixels=pixels, method=self.method), *images]

    def _unmixer(self, frame: CartesianFrame, sampling: Sampling) -> Unmixer:
        def fitting() -> Callable[[], Unmixer]:
            block = calibration_block(frame.kspace, frame.mask, frame.calibration)
            earlier = self._blocks.get(frame.place, block)
            block = self._blocks[frame.place] = (
                earlier if min(earlier.shape[1:]) > 2 * min(block.shape[1:]) else block
            )
            return partial(Unmixer, block, sampling, self.regularisation)

        key = (frame.info.series, frame.kspace.shape, sampling.lattice)
        if key in self._unmixers:
            return self._unmixers[key].advance(fitting)
        unmixer = fitting()()
        if frame.info.plane_count == 1 and len(self._unmixers) * unmixer.nbytes < _WEIGHTS_BUDGET_BYTES:
            self._unmixers[key] = Refreshed(unmixer, self.refresh_frames, self._background)
        return unmixer
