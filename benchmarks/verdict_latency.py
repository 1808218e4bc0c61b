"""How many verdicts reach a sequence, played at its own pace, before its next shot ends."""

import threading
import time

import numpy as np

from benchmarks.support import print_table
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import TICK_S
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import ConfigName, HeaderXml
from ksteer_sequences.feedback import new_scan_id
from ksteer_sequences.head import drawn_head
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.trains import train_sequence
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.train_simulator import TrainSimulator
from ksteer_server.own_server import own_server

MOVE = np.array([2.4, 1.5, 0.9, -0.024, -0.016, -0.045])
SCANS = {
    "MPRAGE, 1 mm, a lasting move": ("mprage", {}, 16, {}),
    "TSE, 20 slices": ("tse", {}, 16, {}),
    "TSE, 20 slices, 2 averages": ("tse", {"averages": 2}, 16, {"target_snr": 1e4}),
}


def row(kind: str, given: dict, coils: int, settings: dict, port: int) -> list[object]:
    protocol = TrainProtocol.usual(kind, **given)
    head = drawn_head(
        shape := protocol.volume_shape, (shape[0] * protocol.thickness_mm, *protocol.fov_mm[1:])
    )
    simulator = TrainSimulator(train_sequence(kind, protocol), head, Physics(coils=coils, noise=0.03))
    readouts = list(simulator.readouts(lambda times: np.outer(times >= 60, MOVE * (kind == "mprage"))))
    simulator.header.measurement_id = scan = new_scan_id()
    destination = Destination(
        port=port, config=ConfigName("supervised"), settings=settings | {"repeat_spoiled": True}
    )
    count, ends_s, heard_s = sum(bool(r.head.flags & flags.LAST_IN_SEGMENT) for r in readouts), [], []
    with ServerLink(destination, HeaderXml(header_to_xml(simulator.header)), scan, lambda _: None) as link:
        inbox = link.inbox(60)

        def listen() -> None:
            while len(heard_s) < count and (new := inbox.verdicts(len(heard_s) + 1, 300)):
                heard_s.extend([time.monotonic()] * len(new))

        (listener := threading.Thread(target=listen)).start()
        started_s = time.monotonic()
        for readout in readouts:
            time.sleep(max(0, started_s + readout.head.acquisition_time_stamp * TICK_S - time.monotonic()))
            link.send(readout)
            if readout.head.flags & flags.LAST_IN_SEGMENT:
                ends_s.append(time.monotonic())
        listener.join()
        link.finish()
    waits_s = np.subtract(heard_s, ends_s)
    in_time = np.less(heard_s[:-1], ends_s[1:]).mean()
    return [
        coils,
        count,
        float(np.median(np.diff(ends_s))),
        f"{in_time:.1%}",
        float(np.median(waits_s)),
        float(waits_s[:-1].max()),
        float(waits_s[-1]),
    ]


if __name__ == "__main__":
    with own_server() as server:
        rows = [[name, *row(*scan, server.port)] for name, scan in SCANS.items()]
    columns = ["Scan", "Coils", "Shots", "A shot, s", "In time", "Median wait, s", "Longest", "For the last"]
    print_table("Verdicts over ZeroMQ", columns, rows)
