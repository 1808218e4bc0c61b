"""An MPRAGE of 192 x 192 x 160 with 16 coils: the time of each pose, and of the image beside a release's."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.release import RELEASE, launchers
from benchmarks.support import print_table, run_processes
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.loop.follower import Follower
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Image
from ksteer_sequences.head import drawn_head
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.trains import train_sequence
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.train_simulator import TrainSimulator

PROTOCOL = TrainProtocol.usual("mprage", rows=192, columns=192, fov_x_mm=240, partitions=160, oversampling=1)
MOVE = np.array([2.4, 1.5, 0.9, -0.024, -0.016, -0.045])


def write_scans(folder: Path) -> np.ndarray:
    """Returns the seconds that each shot's pose took."""
    head = drawn_head(PROTOCOL.volume_shape, (176, 240, 240))
    simulator = TrainSimulator(train_sequence("mprage", PROTOCOL), head, Physics(coils=16, noise=0.015))
    for name, move in (("still", 0 * MOVE), ("moving", MOVE)):
        readouts = list(simulator.readouts(lambda times, move=move: np.outer(times >= 43, move)))
        with Hdf5Writer(folder / f"{name}.h5") as writer:
            for message in (HeaderXml(header_to_xml(simulator.header)), *readouts):
                writer.write(message)
    scout, guides = (
        [r for r in readouts if r.head.flags & flag] for flag in (flags.CALIBRATION, flags.NAVIGATOR)
    )
    follower, ends_s = Follower(scout, Scan(simulator.header)), [time.perf_counter()]
    for first in range(0, len(guides), 4):
        follower.add(guides[first : first + 4])
        ends_s.append(time.perf_counter())
    return np.diff(ends_s)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        poses_s, versions, rows, first = write_scans(folder := Path(name)), launchers(), [], None
        for version, scan in (
            (RELEASE, "still"),
            ("present", "still"),
            ("present", "moving"),
            (RELEASE, "moving"),
        ):
            replay = [sys.executable, "-m", "ksteer_server", "replay", f"{scan}.h5", "-o", "out.h5", "-f"]
            command = [*versions[version], *replay]
            # The first run compiles the kernels.
            cost = [run_processes(folder, command) for _ in range(1 + (scan == "still"))][-1]
            image = next(
                message.data for message in read_messages(folder / "out.h5") if isinstance(message, Image)
            )
            first = first or (cost.seconds, image)
            rows.append(
                [
                    version,
                    scan,
                    cost.seconds,
                    cost.seconds / first[0],
                    round(cost.peak_mb),
                    relative_error(image, first[1]),
                ]
            )
    columns = [
        "Code",
        "Scan",
        "Whole process, s",
        "Over the first",
        "Peak memory, MB",
        "Distance from the first",
    ]
    print_table("`ksteer replay` of 192 x 192 x 160 with 16 coils", columns, rows)
    first_s, *later_s = poses_s
    print(
        f"\nA pose takes {np.median(later_s):.2f} s, at most {max(later_s):.2f} s; the first {first_s:.2f} s."
    )


if __name__ == "__main__":
    main()
