"""The demo's first scan: an MPRAGE of a head that moves, corrected by the server."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import ConfigName, HeaderXml, Image, Readout
from ksteer_sequences.head import drawn_head
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.trains import train_sequence
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.train_simulator import TrainSimulator

_PROTOCOL = TrainProtocol.usual("mprage", rows=96, columns=96, fov_x_mm=240, partitions=68, oversampling=1)
_POSES = np.array([[0, 0, 0, 0, 0, 0], [2, 1.5, -1, 0.03, 0.02, -0.05], [-1.5, 2, 1, -0.04, 0.02, 0.04]])
_MOVES_AT, _NOD_AT = (21, 30), (13.3, 13.8)
"""In shots."""


@dataclass(frozen=True)
class MovedHead:
    still: Image
    uncorrected: Image
    corrected: Image

    def error(self, image: Image) -> float:
        return relative_error(image.data, self.still.data)

    def summary(self) -> str:
        return (
            f"motion of {self.corrected.meta['MotionMm'][0]} mm: {self.error(self.corrected):.1%} from a "
            f"still scan (uncorrected {self.error(self.uncorrected):.1%})"
        )


def _course(times: np.ndarray) -> np.ndarray:
    return _POSES[np.searchsorted(_MOVES_AT, times, "right") + (np.searchsorted(_NOD_AT, times) == 1)]


def correct_head(port: int, images_path: Path, raw_path: Path) -> MovedHead:
    head = drawn_head(
        _PROTOCOL.volume_shape, (_PROTOCOL.partitions * _PROTOCOL.thickness_mm, *_PROTOCOL.fov_mm[1:])
    )
    simulator = TrainSimulator(train_sequence("mprage", _PROTOCOL), head, Physics(coils=8))
    header, raw = HeaderXml(header_to_xml(simulator.header)), list(simulator.readouts(_course))

    def image(readouts: list[Readout], chain: str, **settings: object) -> Image:
        replies: list[Any] = []
        destination = Destination(port=port, config=ConfigName(chain), settings=settings, feedback="none")
        with ServerLink(destination, header, "", replies.append) as link:
            link.send(*readouts)
            link.finish()
        return next(reply for reply in replies if isinstance(reply, Image))

    still = list(simulator.readouts(lambda times: _course(0 * times)))
    plain = [image(each, "pocs", correct_motion=False) for each in (still, raw)]
    scan = MovedHead(plain[0], plain[1], image(raw, "default"))
    for path, messages in ((images_path, [scan.corrected]), (raw_path, raw)):
        with Hdf5Writer(path) as writer:
            for message in (header, *messages):
                writer.write(message)
    return scan
