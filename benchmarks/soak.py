"""1,000 scans from 8 concurrent clients, a tenth of them cut at a random byte. Fails if any goes wrong."""

import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.serving import Served, opening, proc_value_mb, run_scan, warm_server
from benchmarks.support import print_table
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.messages import Close, Image, Readout
from ksteer_gadgets.mrd.wire import encode
from ksteer_sequences.phantoms import coil_sensitivities, head_slice
from ksteer_server.replay.single import ReplayOptions, replay

_SCANS, _CLIENTS, _STAGES, _FRAMES, _SIZE = 1000, 8, 5, 3, 64
_HEAD = head_slice((_SIZE, _SIZE))
_COILS = coil_sensitivities(4, _HEAD.shape)
_SOME_ROWS = [row for row in range(_SIZE) if row % 2 or abs(row - _SIZE // 2) <= 10]


def _truth(number: int, frame: int) -> np.ndarray:
    """Differs for every scan and frame, so that a misdelivered image shows."""
    return np.roll(_HEAD, (number % 7 - 3, frame), (0, 1)) * 1.5 ** (number % 97 - 48)


def _pieces(number: int) -> list[bytes]:
    """The opening, each readout, and the close. Every third scan is undersampled."""
    header = plain_header(_HEAD.shape)
    header.measurement_id = str(number)
    rows = None if number % 3 else _SOME_ROWS
    frames = (
        line_readouts(to_kspace(_truth(number, t) * _COILS), rows, repetition=t) for t in range(_FRAMES)
    )
    return [
        opening("default", header),
        *(encode(readout) for frame in frames for readout in frame),
        encode(Close()),
    ]


def _are_right(images: list[np.ndarray], number: int, count: int) -> bool:
    tolerance = 1e-4 if number % 3 else 0.05
    return len(images) == count and all(
        np.linalg.norm((image - _truth(number, t)).astype(float))
        < tolerance * np.linalg.norm(_truth(number, t).astype(float))
        for t, image in enumerate(images)
    )


def _cut(number: int, payload: bytes) -> bytes:
    return payload[: np.random.default_rng(number).integers(1, len(payload))]


def _scan(port: int, number: int) -> bool:
    """Whether a whole scan got its images. Every tenth is cut, and judged later from its journal."""
    payload = b"".join(_pieces(number))
    if number % 10:
        return _are_right(run_scan(port, [payload]).images, number, _FRAMES)
    with socket.create_connection(("127.0.0.1", port)) as client:
        client.sendall(_cut(number, payload))
        client.shutdown(socket.SHUT_WR)
        while client.recv(1 << 16):
            pass
    return False


def _replays_to_the_cut(number: int, journals: dict[int, list[Path]], output: Path) -> bool:
    pieces = _pieces(number)
    sent = _cut(number, b"".join(pieces))
    journal = next((path for path in journals.get(len(sent), ()) if path.read_bytes() == sent), None)
    if journal is None:
        return False
    readout_count = int((np.cumsum([len(piece) for piece in pieces])[1:] <= len(sent)).sum())
    try:
        replay(journal, [output], ReplayOptions(overwrite=True))
    except KsteerError:
        return len(sent) < len(pieces[0])
    images = [
        m.data.squeeze() for m in read_messages(output) if isinstance(m, Image) and "Incomplete" not in m.meta
    ]
    whole_frames = readout_count // ((len(pieces) - 2) // _FRAMES)
    stored_count = sum(isinstance(message, Readout) for message in read_messages(journal))
    return stored_count == readout_count and _are_right(images, number, whole_frames)


def _resources(server: Served) -> tuple[int, int, int, int]:
    time.sleep(0.5)
    folders = server.processes()
    memory_mb = [proc_value_mb(folder / "smaps_rollup", "Pss") for folder in folders]
    return (
        len(folders),
        round(memory_mb[0]),
        round(sum(memory_mb)),
        sum(len(list(f.glob("fd/*"))) for f in folders),
    )


def main() -> None:
    rows, right = [], 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        options = ("--save-raw", str(folder / "raw"), "--max-connections", str(2 * _CLIENTS))
        with warm_server(*options) as server, ThreadPoolExecutor(_CLIENTS) as clients:
            for numbers in np.split(np.arange(_SCANS), _STAGES):
                right += sum(clients.map(partial(_scan, server.port), numbers.tolist()))
                rows.append((numbers[-1] + 1, right, *_resources(server)))
        journals: dict[int, list[Path]] = {}
        for path in (folder / "raw").iterdir():
            journals.setdefault(path.stat().st_size, []).append(path)
        replayed = sum(
            _replays_to_the_cut(number, journals, folder / "cut.h5") for number in range(0, _SCANS, 10)
        )
    columns = ("Scans", "Whole and right", "Processes", "Server, MB", "All processes, MB", "Open files")
    print_table(f"Soak: {_CLIENTS} clients, every tenth scan cut", columns, rows)
    print(f"\n{replayed} of {_SCANS // 10} cut scans replay up to their cut.")
    sys.exit(right + replayed != _SCANS)


if __name__ == "__main__":
    main()
