"""The virtual scanner for `mprage` and `tse`, which keep their own order."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ksteer_gadgets.gadget import ignore
from ksteer_gadgets.mrd.header import TICK_S
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml
from ksteer_sequences.motion import Disturbances
from ksteer_sequences.motion_file import read_motion
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.trains import train_sequence
from ksteer_sequences.scan_settings import Loop, Motion, Physics
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.train_simulator import TrainSimulator


class TrainScanner:
    def __init__(
        self, head: np.ndarray, protocol: TrainProtocol, loop: Loop, physics: Physics, motion: Motion
    ) -> None:
        self._recorded = read_motion(Path(motion.motion_file)) if motion.motion_file else np.zeros((1, 6))
        self._simulator, self._loop, self._motion = (
            TrainSimulator(train_sequence(loop.sequence, protocol), head, physics),
            loop,
            motion,
        )
        self._pixel_mm = protocol.fov_x_mm / protocol.columns
        self.header_xml = HeaderXml(header_to_xml(self._simulator.header))

    def _course(self, times: np.ndarray) -> np.ndarray:
        """A file's rows are spread evenly over the scan. Twitches and shifts lie in the plane of x and y."""
        count = self._simulator.shot_count
        disturbances = Disturbances(self._motion, 0, 0, count)
        x_px, y_px, turn_deg = np.array([disturbances.pose(shot) for shot in range(count)]).T
        added = np.column_stack(
            [x_px * self._pixel_mm, y_px * self._pixel_mm, np.zeros((count, 3)), np.deg2rad(turn_deg)]
        )
        return (
            self._recorded[(times * len(self._recorded) / count + 1e-9).astype(int)]
            + added[times.astype(int)]
        )

    def run(
        self,
        destination: Destination,
        on_received: Callable[[Any], None] = ignore,
        on_sent: Callable[[Any], None] = ignore,
    ) -> float:
        """As `VirtualScanner.run`. Returns the scan's time in seconds."""
        readouts, due_s = list(self._simulator.readouts(self._course, self._motion.neck_stays)), 0.0
        with ServerLink(destination, self.header_xml, "", on_received) as link:
            on_sent(self.header_xml)
            started_s = time.monotonic()
            for readout in readouts:
                due_s = readout.head.acquisition_time_stamp * TICK_S
                if self._loop.paced:
                    time.sleep(max(0, started_s + due_s - time.monotonic()))
                link.send(readout)
                on_sent(readout)
            link.finish()
        return due_s
