"""Taking readouts in: from a socket beside a bare reader, and from a file beside bulk h5py."""

import multiprocessing
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from benchmarks.serving import opening, warm_server
from benchmarks.support import print_table, run_processes
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import Close, HeaderXml, Query, Response
from ksteer_gadgets.mrd.wire import encode

_ROUNDS = 7


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _bare_reader(listener: socket.socket, size: int) -> None:
    buffer = bytearray(1 << 20)
    while True:
        with listener.accept()[0] as peer:
            left = size
            while left:
                left -= peer.recv_into(buffer, min(left, len(buffer)))
            peer.sendall(encode(Response(0, "")))


def _seconds_until_answer(port: int, before: bytes, payload: bytes) -> float:
    """The payload ends in a query, which is answered once everything before it has been taken in."""
    with Connection.open("127.0.0.1", port) as connection:
        connection.send_bytes(before)
        time.sleep(0.05)
        started_s = time.perf_counter()
        connection.send_bytes(payload)
        while not isinstance(connection.receive(), Response):
            pass
        seconds = time.perf_counter() - started_s
        if before:
            connection.send(Close())
            list(iter(connection.receive, Close()))
            time.sleep(0.1)
    return seconds


def socket_intake() -> None:
    rows = []
    kspace = _noise(32, 256, 512)
    frames = [readout for frame in range(6) for readout in line_readouts(kspace, repetition=frame)]
    payload = encode(*frames, Query(0, ""))
    with socket.create_server(("127.0.0.1", 0)) as listener, warm_server() as server:
        bare = multiprocessing.Process(target=_bare_reader, args=(listener, len(payload)), daemon=True)
        bare.start()
        for name, frame_end in (("while earlier frames are reconstructed", "auto"), ("alone", "stream")):
            before = opening("direct", plain_header((256, 512)), {"frame_end": frame_end})
            times_s = [
                (
                    _seconds_until_answer(listener.getsockname()[1], b"", payload),
                    _seconds_until_answer(server.port, before, payload),
                )
                for _ in range(_ROUNDS)
            ]
            bare_s, ours_s = map(statistics.median, zip(*times_s, strict=True))
            rows.append(
                (
                    name,
                    round(len(payload) / ours_s / 1e6),
                    round(len(payload) / bare_s / 1e6),
                    bare_s / ours_s,
                )
            )
        bare.kill()
    columns = ("Intake of 32 coils x 512 samples", "ksteer, MB/s", "Bare socket reader, MB/s", "Ratio")
    print_table("Readouts from a socket", columns, rows)


def _write_series(path: Path, shape: tuple[int, int, int], frame_count: int) -> Path:
    frame = line_readouts(_noise(*shape))
    with Hdf5Writer(path) as writer:
        writer.write(HeaderXml(header_to_xml(plain_header(shape[1:]))))
        for repetition in range(frame_count):
            for readout in frame:
                writer.write(readout.replace(repetition=repetition))
    return path


def _best_seconds(work: Callable[[Path], object], path: Path) -> float:
    times_s = []
    for _ in range(_ROUNDS):
        started_s = time.perf_counter()
        work(path)
        times_s.append(time.perf_counter() - started_s)
    return min(times_s)


def _bulk_read(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        return file["dataset/data"][:]


def file_intake(folder: Path) -> None:
    rows = []
    for coils, samples in ((1, 32), (4, 64), (16, 256)):
        path = _write_series(folder / "raw.h5", (coils, 100, samples), 200)
        bulk_s = _best_seconds(_bulk_read, path)
        ours_s = _best_seconds(lambda path: sum(1 for _ in read_messages(path)), path)
        rows.append((f"{coils} x {samples}", ours_s, bulk_s, ours_s / bulk_s))
    print_table(
        "20,000 readouts from a file", ("Coils x samples", "ksteer, s", "Bulk h5py, s", "Ratio"), rows
    )


def long_replay(folder: Path) -> None:
    rows = []
    for frame_count in (1, 100, 1000):
        _write_series(folder / "raw.h5", (4, 128, 128), frame_count)
        command = [sys.executable, "-m", "ksteer_server", "replay", "raw.h5", "-o", "images.h5", "--force"]
        cost = min((run_processes(folder, command) for _ in range(2)), key=lambda cost: cost.seconds)
        rows.append((frame_count, cost.seconds, round(cost.peak_mb)))
    print_table(
        "`ksteer replay` of a 128², 4-coil series", ("Frames", "Whole process, s", "Peak memory, MB"), rows
    )


def main() -> None:
    socket_intake()
    with tempfile.TemporaryDirectory() as folder:
        file_intake(Path(folder))
        long_replay(Path(folder))


if __name__ == "__main__":
    main()
