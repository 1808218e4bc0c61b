"""From the last scout readout sent to the plan received, while reconstructions keep the cores busy.

The scan that is being planned always has frames waiting for its own reconstruction, and so has a
second scan. Each round also times a bare TCP echo of the same readout by another process.
"""

import argparse
import contextlib
import multiprocessing
import socket
import sys
import threading
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection as Pipe
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.serving import warm_server
from benchmarks.support import print_table
from ksteer_gadgets.algorithms.planners.angle_density import uniform_angles
from ksteer_gadgets.algorithms.planners.line_selection import random_lines
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import ConfigName, HeaderXml, Image
from ksteer_gadgets.planning.plan import SCAN_PARAMETER, Plan
from ksteer_sequences.feedback import new_scan_id
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout, ring_scout
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject

PROTOCOL = Protocol(slices=2)
COILS = 8
TR_S = 2.5e-3
WARM_ROUNDS = 10
WAITING_FRAMES = 3
FIXED = {
    "lines": Plan(lines=random_lines(256, 64, 24).tolist()),
    "angles": Plan(angles=uniform_angles(48).tolist()),
}
CASES: tuple[tuple[str, str, dict[str, str]], ...] = (
    ("Angles, default", "angles", {}),
    ("Lines, Eq. 12", "lines", {"line_method": "eq12"}),
    ("Lines, default", "lines", {}),
)


def echo(pipe: Pipe) -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        pipe.send(listener.getsockname()[1])
        with listener.accept()[0] as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while received := peer.recv(1 << 20):
                peer.sendall(received)


@contextlib.contextmanager
def in_process(function: Any) -> Iterator[int]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=function, args=(theirs,))
    process.start()
    try:
        yield ours.recv()
    finally:
        ours.send("stop")
        process.join()


@contextlib.contextmanager
def bare_echo() -> Iterator[socket.socket]:
    sys.setswitchinterval(1e-4)  # This process also takes in the images.
    with in_process(echo) as port, socket.create_connection(("127.0.0.1", port)) as bare:
        bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield bare


class BusyScan:
    """A scan whose slice 0 is reconstructed without pause; slice 1 is free for scouts."""

    def __init__(self, port: int, kind: str, settings: dict[str, str]) -> None:
        subject = Subject(np.stack([head_slice()] * 2), Physics(coils=COILS, motion_px=3))
        simulator = Simulator(subject, PROTOCOL)
        # The object moves, so that no frame is done at once from the one before.
        sequences = [build_sequence(Plan(**vars(FIXED[kind]) | {"frame": n}), PROTOCOL) for n in (3, 9)]
        self._frames = [simulator.play(sequence).readouts for sequence in sequences]
        scout = (
            column_scout(PROTOCOL, slice_index=1) if kind == "lines" else ring_scout(PROTOCOL, slice_index=1)
        )
        self.scout = simulator.play(scout).readouts
        scan = new_scan_id()
        header = Header(encodings=[layout_of(sequences[0]).encoding], user_parameters={SCAN_PARAMETER: scan})
        config = ConfigName("planned-pocs" if kind == "lines" else "planned-focuss")
        destination = Destination(port=port, config=config, settings=settings)
        self.link = ServerLink(destination, HeaderXml(header_to_xml(header)), scan, self._count)
        self.frames_sent = self.images = 0
        self.first_image = threading.Event()

    def _count(self, message: Any) -> None:
        if isinstance(message, Image):
            self.images += 1
            self.first_image.set()

    def top_up(self) -> None:
        while self.frames_sent - self.images < WAITING_FRAMES:
            readouts = self._frames[self.frames_sent % 2]
            for readout in readouts:
                readout.head.idx.repetition = self.frames_sent
            self.link.send(*readouts)
            self.frames_sent += 1
            time.sleep(20 * TR_S)  # A scanner would have spread these readouts over longer than this.


def cpu_ticks() -> np.ndarray:
    """Idle and all, over every core; NaN where the system does not say."""
    if not Path("/proc/stat").exists():
        return np.full(2, np.nan)
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return np.array([ticks[3] + ticks[4], sum(ticks)])


def measure(port: int, bare: socket.socket, kind: str, settings: dict[str, str], rounds: int) -> list[Any]:
    scan, neighbour = BusyScan(port, kind, settings), BusyScan(port, "angles", {})
    payload = scan.scout[-1].data.tobytes()
    times_ms = []
    with scan.link, neighbour.link:
        plans = scan.link.inbox(60)
        for each in (scan, neighbour):
            each.top_up()
            each.first_image.wait(300)
        ticks = cpu_ticks()
        for number in range(WARM_ROUNDS + rounds):
            neighbour.top_up()
            scan.top_up()
            for readout in scan.scout:
                readout.head.idx.repetition = number
                time.sleep(TR_S)
                sent_s = time.perf_counter()
                scan.link.send(readout)
            plans.wait(FIXED[kind], 10, frame=number, slice=1)
            planned_s = time.perf_counter()
            time.sleep(TR_S)
            echo_sent_s = time.perf_counter()
            bare.sendall(payload)
            bare.recv(len(payload), socket.MSG_WAITALL)
            times_ms.append([1e3 * (planned_s - sent_s), 1e3 * (time.perf_counter() - echo_sent_s)])
        idle, total = cpu_ticks() - ticks
        scan.link.finish()
        neighbour.link.finish()
    if plans.fallbacks:
        raise RuntimeError(f"{len(plans.fallbacks)} plans never came")
    (median, bare_median), (tail, bare_tail) = np.percentile(
        times_ms[WARM_ROUNDS:], [50, 99], axis=0
    ).tolist()
    return [median, tail, bare_median, bare_tail, f"{1 - idle / total:.0%}"]


def main(rounds: int = 1000) -> None:
    with warm_server() as server, bare_echo() as bare:
        rows = [[name, *measure(server.port, bare, kind, settings, rounds)] for name, kind, settings in CASES]
    print_table(
        f"Last scout readout sent to plan received, ms ({rounds} rounds, 256², {COILS} coils)",
        ["Planner", "Median", "99th", "Bare echo: median", "Bare echo: 99th", "Cores busy"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1000)
    main(parser.parse_args().rounds)
