"""A warm server, and timing it from a scan's first byte to its last image."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ksteer_gadgets.live.request import parameters_text
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import Close, ConfigName, HeaderXml, Image, Readout, Text
from ksteer_gadgets.mrd.wire import encode


@dataclass
class Served:
    port: int
    pid: int

    def processes(self) -> list[Path]:
        """The /proc folders of the server and all its descendants."""
        folders = [Path(f"/proc/{self.pid}")]
        for folder in folders:
            for children in folder.glob("task/*/children"):
                with contextlib.suppress(OSError):
                    folders += [Path(f"/proc/{pid}") for pid in children.read_text().split()]
        return folders

    def peak_mb(self) -> float:
        """Of the largest process, which is the worker."""
        return max(proc_value_mb(folder / "status", "VmHWM") for folder in self.processes())


def proc_value_mb(path: Path, name: str) -> float:
    return (
        next(int(line.split()[1]) for line in path.read_text().splitlines() if line.startswith(f"{name}:"))
        / 1024
    )


@contextlib.contextmanager
def warm_server(*options: str, launcher: Sequence[str] = ()) -> Iterator[Served]:
    command = [*launcher, sys.executable, "-m", "ksteer_server", "serve", "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout and process.stderr
        try:
            port = int(process.stdout.readline().rpartition(":")[2])
            next(line for line in process.stderr if "warmed up" in line)
            with open(os.devnull, "w") as discard:
                reader = threading.Thread(target=discard.writelines, args=(process.stderr,))
                reader.start()
                try:
                    yield Served(port, process.pid)
                finally:
                    process.terminate()
                    reader.join()
        finally:
            process.kill()


def opening(chain: str, header: Header, settings: Mapping[str, object] | None = None) -> bytes:
    return encode(ConfigName(chain), HeaderXml(header_to_xml(header)), Text(parameters_text(settings or {})))


def scan_bytes(chain: str, header: Header, readouts: Iterable[Readout], **settings: object) -> bytes:
    return opening(chain, header, settings) + encode(*readouts, Close())


@dataclass
class Reply:
    images: list[np.ndarray]
    arrivals_s: list[float]
    """`time.perf_counter()` of each image."""
    started_s: float

    @property
    def seconds(self) -> float:
        return self.arrivals_s[-1] - self.started_s


def run_scan(port: int, pieces: Iterable[bytes]) -> Reply:
    """Send the pieces as fast as they are yielded, while the images come back."""
    with Connection.open("127.0.0.1", port) as connection:

        def send() -> None:
            for piece in pieces:
                connection.send_bytes(piece)
            connection.socket.shutdown(socket.SHUT_WR)

        sender = threading.Thread(target=send)
        reply = Reply([], [], time.perf_counter())
        sender.start()
        for message in iter(connection.receive, Close()):
            if isinstance(message, Image):
                reply.arrivals_s.append(time.perf_counter())
                reply.images.append(message.data.squeeze())
            elif isinstance(message, Text) and "ERROR" in message.text:
                raise RuntimeError(message.text)
        sender.join()
        # The worker is free for the next scan once the server has closed its end.
        connection.socket.recv(1)
    time.sleep(0.02)
    return reply
