"""Sequences that keep their own order, played against the chain `supervised` without a socket."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import fourier_shift, rotate

from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding, Header, Limit, Space
from ksteer_gadgets.mrd.messages import Image, Readout
from ksteer_gadgets.planning.verdict import REPEAT, Verdict
from ksteer_sequences.feedback import ShotOrder
from ksteer_sequences.sources import white_noise

AT_REST = (0.0, 0.0, 0.0, 0.0)
"""Shifts along x and y in pixels, a turn in degrees and a phase."""


class Train(NamedTuple):
    average: int
    number: int
    slice: int
    lines: np.ndarray


@dataclass
class FixedScan:
    """Slices (slice, y, x), or a volume (z, y, x), under coils (coil, y, x) that stay where they are."""

    anatomy: np.ndarray
    coils: np.ndarray
    snr: float
    """Of one average."""
    averages: int = 1
    is_volume: bool = False
    train_length: int = 8
    is_linear: bool = False
    """Otherwise each train spreads over k-space, as a turbo spin echo's does."""
    acceleration: int = 1
    oversampling: int = 1
    marks: str = "flag"
    """What shows the shots: flag, running, cycling or stamps."""
    has_noise_scan: bool = True
    seed: int = 0
    pose: Callable[[float, int], tuple] = lambda time, average: AT_REST
    """At a time counted in shots played."""
    disturb: Callable[[int, np.ndarray], None] = lambda shot, data: None
    """Changes a shot's samples (line, coil, sample), in units of the noise."""
    _spectra: dict = field(default_factory=dict)

    @cached_property
    def truth(self) -> np.ndarray:
        return root_sum_of_squares(self.coils[:, None] * self.anatomy)

    @cached_property
    def noise_std(self) -> float:
        return float(self.truth[self.truth > 0.2 * np.percentile(self.truth, 99)].mean() * 2**0.5 / self.snr)

    @cached_property
    def header(self) -> Header:
        count, rows, columns = self.anatomy.shape
        depth, slices = (count, 1) if self.is_volume else (1, count)
        encoded, recon = (
            Space((depth, rows, n), (2.0 * depth, 2.0 * rows, 2.0 * n))
            for n in (columns * self.oversampling, columns)
        )
        limits = {
            "kspace_encoding_step_1": Limit(0, rows - 1, rows // 2),
            "kspace_encoding_step_2": Limit(0, depth - 1, depth // 2),
            "slice": Limit(0, slices - 1),
            "average": Limit(0, self.averages - 1),
        }
        encoding = Encoding(encoded=encoded, recon=recon, limits=limits, acceleration=(1, self.acceleration))
        return Header(encodings=[encoding], measurement_id=f"fixed-{self.seed}")

    def trains(self) -> list[Train]:
        count, rows, _ = self.anatomy.shape
        depth, slices = (count, 1) if self.is_volume else (1, count)
        kept = [y for y in range(rows) if y % self.acceleration == 0 or abs(y - rows // 2) < 10]
        lines = np.array([(z, y) for y in kept for z in range(depth)])
        shots = -(-len(lines) // self.train_length)
        groups = np.array_split(lines, shots) if self.is_linear else [lines[n::shots] for n in range(shots)]
        return [
            Train(average, average * shots + n, index, own)
            for average in range(self.averages)
            for n, own in enumerate(groups)
            for index in range(slices)
        ]

    def _spectrum(self, index: int, pose: tuple) -> np.ndarray:
        """(coil, z, y, x). The anatomy is turned by splines on a finer grid."""
        if (index, pose) not in self._spectra:
            image = self.anatomy if self.is_volume else self.anatomy[index, None]
            shape = image.shape[1:]
            if pose[2]:
                finer = to_image(resize_centred(to_kspace(image), [2 * n for n in shape]))
                image = to_image(resize_centred(to_kspace(rotate(finer, -pose[2], (1, 2), False)), shape))
            image = np.fft.ifft2(fourier_shift(np.fft.fft2(image), (0, pose[1], pose[0]))) * np.exp(
                1j * pose[3]
            )
            seen = resize_centred(self.coils[:, None] * image, (shape[1] * self.oversampling,))
            self._spectra = {
                key: each for key, each in self._spectra.items() if key[1] == pose or not any(key[1])
            }
            self._spectra[index, pose] = to_kspace(seen.astype(np.complex64), (1, 2, 3))
        return self._spectra[index, pose]

    def noise_scan(self) -> list[Readout]:
        rng, shape = np.random.default_rng([self.seed, 0]), (len(self.coils), 256)
        return [
            Readout.from_array(white_noise(rng, shape, self.noise_std), flags=flags.NOISE)
            for _ in range(32 * self.has_noise_scan)
        ]

    def play(self, train: Train, shot: int) -> list[Readout]:
        """As the `shot`-th of the scan."""
        poses = [
            tuple(self.pose(shot + n / len(train.lines), train.average)) for n in range(len(train.lines))
        ]
        signal = np.array(
            [
                self._spectrum(train.slice, pose)[:, z, y]
                for pose, (z, y) in zip(poses, train.lines, strict=True)
            ]
        )
        noise = white_noise(np.random.default_rng([self.seed, 1, shot]), signal.shape, 1)
        self.disturb(shot, noise)
        return [
            Readout.from_array(
                samples,
                kspace_encode_step_1=y,
                kspace_encode_step_2=z,
                slice=train.slice,
                average=train.average,
                segment={"flag": train.number, "running": train.number, "cycling": echo}.get(self.marks, 0),
                flags=flags.LAST_IN_SEGMENT * (self.marks == "flag" and echo == len(poses) - 1),
                acquisition_time_stamp=(shot * 10 * self.train_length + 4 * echo) * (self.marks == "stamps"),
            )
            for echo, (samples, (z, y)) in enumerate(
                zip(signal + self.noise_std * noise, train.lines.tolist(), strict=True)
            )
        ]


class Supervised(NamedTuple):
    images: list[Image]
    order: ShotOrder
    warnings: list[str]

    @property
    def repeated(self) -> list[int]:
        return list(dict.fromkeys(each.shot for each in self.order.verdicts if each.action == REPEAT))

    @property
    def snr(self) -> float:
        return float(self.images[0].meta["EstimatedSnr"][0])


def supervise(
    header: Header,
    opening: list[Readout],
    count: int,
    play: Callable[[int, int], list[Readout]],
    **settings: object,
) -> Supervised:
    """`play` takes a shot's place in the sequence and its number in time. Verdicts are heeded a shot late."""
    order, arrived = ShotOrder(range(count)), list[Verdict]()
    scan = Scan(header, publish_plan=arrived.append)

    def acquire() -> Iterator[Readout]:
        yield from opening
        for index in order:
            yield from play(index, len(order.played) - 1)
            order.heed([each for each in arrived[len(order.verdicts) :] if each.judged < len(order.played)])
            if order.is_over:
                order.heed(arrived[len(order.verdicts) :])

    images = [
        each for each in run_chain("supervised", header, acquire(), settings, scan) if isinstance(each, Image)
    ]
    return Supervised(images, order, scan.warnings)


def supervised(scan: FixedScan, **settings: object) -> Supervised:
    trains = scan.trains()
    return supervise(
        scan.header,
        scan.noise_scan(),
        len(trains),
        lambda index, shot: scan.play(trains[index], shot),
        **settings,
    )
