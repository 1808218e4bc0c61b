"""The virtual scanner for `mprage` and `tse`, which keep their own order."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ksteer_gadgets.gadget import ignore
from ksteer_gadgets.mrd.header import TICK_S
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.planning.verdict import STOP, Verdict
from ksteer_sequences.feedback import ShotOrder, new_scan_id
from ksteer_sequences.motion import Disturbances
from ksteer_sequences.motion_file import read_motion
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.trains import train_sequence
from ksteer_sequences.scan_settings import Loop, Motion, Physics
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.train_simulator import TrainSimulator

_DEADLINE_MS = 60_000


@dataclass
class TrainRecord:
    scan_time_s: float = 0.0
    shots: int = 0
    """Repeats included."""
    repeats: int = 0
    verdicts: list[Verdict] = field(default_factory=list)
    late_verdicts: int = 0
    """Those that had not come when the next shot ended."""

    def __str__(self) -> str:
        text = f"scan time {self.scan_time_s:.1f} s"
        if self.verdicts:
            ending = "stopped by the server" if self.verdicts[-1].action == STOP else "not stopped"
            text += f", {self.shots} shots of which {self.repeats} repeats, {ending}"
            text += f", {self.late_verdicts} late verdicts" * bool(self.late_verdicts)
        return text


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
        self._simulator.header.measurement_id = new_scan_id()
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
    ) -> TrainRecord:
        """As `VirtualScanner.run`. Unpaced, it waits for each verdict; paced, only for the last."""
        simulator, record, header = self._simulator, TrainRecord(), self._simulator.header
        (scout, trains), opening = simulator.trains(), simulator.noise_scan()
        everything = np.arange(len(scout) + sum(map(len, trains)))
        readouts = list(simulator.played(everything, self._course, self._motion.neck_stays))
        ends_s = [readouts[train[-1]].head.acquisition_time_stamp * TICK_S for train in trains]
        train_s, usual_deadline_s = (
            (ends_s[-1] - ends_s[0]) / max(len(trains) - 1, 1),
            (self._loop.deadline_ms or _DEADLINE_MS) / 1e3,
        )
        with ServerLink(destination, self.header_xml, header.measurement_id, on_received) as link:
            on_sent(self.header_xml)
            inbox, order = link.inbox(usual_deadline_s), ShotOrder(range(len(trains)))
            started_s, delay_s, now = time.monotonic(), 0.0, 0

            def send(played: Iterable[Readout]) -> None:
                for readout in played:
                    readout.head.acquisition_time_stamp += round(delay_s / TICK_S)
                    record.scan_time_s = readout.head.acquisition_time_stamp * TICK_S
                    if self._loop.paced:
                        time.sleep(max(0, started_s + record.scan_time_s - time.monotonic()))
                    link.send(readout)
                    on_sent(readout)

            send([*opening, *(readouts[number] for number in scout)])
            for index in order:
                if order.played.count(index) == 1:
                    now = index
                    send(readouts[number] for number in trains[index])
                else:
                    delay_s += train_s
                    send(
                        self._again(
                            trains[index],
                            readouts[trains[now][0]].head.idx.segment,
                            ends_s[now] - ends_s[index],
                        )
                    )
                verdicts = inbox.verdicts(len(order.played), 0 if self._loop.paced else usual_deadline_s)
                order.heed(verdicts)
                record.late_verdicts += len(order.verdicts) < len(order.played) - 1
                if order.is_over:
                    order.heed(inbox.verdicts(len(order.played), usual_deadline_s))
            link.finish()
        record.shots, record.verdicts = len(order.played), order.verdicts
        record.repeats = record.shots - len(set(order.played))
        return record

    def _again(self, train: np.ndarray, segment: int, later_s: float) -> Iterator[Readout]:
        """A repeat finds the head where it lies once this segment is over."""
        after = np.array([min(segment + 1, self._simulator.shot_count - 1e-3)])
        pose = self._course(after)
        for readout in self._simulator.played(
            train, lambda times: pose.repeat(len(times), 0), self._motion.neck_stays
        ):
            readout.head.acquisition_time_stamp += round(later_s / TICK_S)
            yield readout
