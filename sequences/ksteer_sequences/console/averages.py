"""A turbo spin echo on a console: one run for each average, until a verdict says stop."""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import ignore
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import TICK_S, Limit
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.planning.verdict import REPEAT, STOP, Verdict
from ksteer_sequences.console.attendance import attended
from ksteer_sequences.console.runs import Console
from ksteer_sequences.feedback import new_scan_id
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.trains import tse_run
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.scanner import Asked
from ksteer_sequences.seq_contrast import header_of
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.train_scanner import TrainRecord

_DEADLINE_S = 120.0
"""For a whole run's verdicts, since its shots all arrive at once."""


class AveragingScanner:
    def __init__(self, console: Console, protocol: TrainProtocol, loop: Loop) -> None:
        self._console, self._scan, self._record = console, new_scan_id(), TrainRecord()
        self._deadline_s = _DEADLINE_S if loop.deadline_ms is None else loop.deadline_ms * 1e-3
        self._protocol, sequence, layout = console.begin(protocol, partial(tse_run, again=(), average=0))
        header = header_of(sequence, layout)
        header.measurement_id = self._scan
        header.coil_labels = [f"C{number}" for number in range(len(console.noise[0].data))]
        layout.encoding.limits["average"] = Limit(0, protocol.averages - 1, 0)
        self.header_xml = HeaderXml(header_to_xml(header))
        self._shots: list[tuple[int, int]] = []
        """By slice and segment, in the order of arrival."""
        self._readout_count = 0

    def run(
        self,
        destination: Destination,
        on_received: Callable[[Any], None] = ignore,
        on_sent: Callable[[Any], None] = ignore,
    ) -> TrainRecord:
        """As `VirtualScanner.run`."""
        self._on_sent = on_sent
        with ServerLink(destination, self.header_xml, self._scan, on_received) as self._link:
            on_sent(self.header_xml)
            self._link.inbox(_DEADLINE_S)
            self._send(self._console.noise, [0.0] * len(self._console.noise))
            with attended(self._link, self._console):
                self._average(destination.feedback != "none", Asked.among(destination.settings).target_snr)
            self._link.finish()
        return self._record

    def _average(self, is_supervised: bool, target_snr: float | None) -> None:
        average, is_enough, again = 0, False, set[tuple[int, int]]()
        while (adds_average := not is_enough and average < self._protocol.averages) or again:
            self._play(again, average if adds_average else None)
            average += adds_average
            self._record.repeats += len(again)
            if is_supervised:
                *_, last = verdicts = self._verdicts()
                again = {self._shots[verdict.shot] for verdict in verdicts if verdict.action == REPEAT}
                # Where only repeats stand between the scan and its stop, they get a run of their own.
                is_enough = last.action == STOP or bool(again and target_snr and last.snr >= target_snr)
        self._record.shots = len(self._shots)

    def _verdicts(self) -> list[Verdict]:
        verdicts = self._link.inbox(0).verdicts(len(self._shots), self._deadline_s)
        self._link.check()
        if not verdicts or verdicts[-1].judged != len(self._shots):
            raise KsteerError(
                f"the run's last verdict did not come within {self._deadline_s:g} s (see --plan-wait-ms)"
            )
        self._record.verdicts += verdicts
        return verdicts

    def _play(self, again: set[tuple[int, int]], average: int | None) -> None:
        played = self._console.play(self._protocol, partial(tse_run, again=again, average=average))
        for readout in played.readouts:
            # Only the stream's end says that no average or repeat follows.
            readout.head.flags &= ~(flags.LAST_IN_SLICE | flags.FIRST_IN_SLICE * (average != 0))
        trains = (readout for readout in played.readouts if not readout.head.flags & flags.CALIBRATION)
        for place, (*_, last) in groupby(trains, lambda one: (one.head.idx.slice, one.head.idx.segment)):
            last.head.flags |= flags.LAST_IN_SEGMENT
            self._shots.append(place)
        self._send(played.readouts, played.ends_s)
        self._record.scan_time_s += played.duration_s

    def _send(self, readouts: list[Readout], ends_s: list[float]) -> None:
        for readout, end_s in zip(readouts, ends_s, strict=True):
            self._readout_count += 1
            readout.head.scan_counter = self._readout_count
            readout.head.acquisition_time_stamp = round((self._record.scan_time_s + end_s) / TICK_S)
            self._on_sent(readout)
        for readout in readouts:
            self._link.send(readout)
