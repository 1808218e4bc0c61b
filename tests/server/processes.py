"""`ksteer serve` as a process of its own."""

import contextlib
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path


def wait_for(condition, timeout_s=120):
    until_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < until_s, "timed out"
        time.sleep(0.02)
    return result


@dataclass
class Served:
    process: subprocess.Popen
    port: int
    log_path: Path

    @property
    def log(self):
        return self.log_path.read_text()

    def worker_of(self, chain):
        return int(wait_for(lambda: re.search(rf"chain {chain} in process (\d+)", self.log))[1])


@contextlib.contextmanager
def serve(folder, *options, environment=None):
    command = [
        sys.executable,
        "-m",
        "ksteer_server",
        "serve",
        "--port",
        "0",
        "--workers",
        "0",
        *map(str, options),
    ]
    log_path = folder / "server.log"
    with (
        log_path.open("w") as log,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=log, env=os.environ | (environment or {})
        ) as process,
    ):
        try:
            greeting = process.stdout.readline().decode()
            assert "listening on 127.0.0.1:" in greeting, log_path.read_text()
            yield Served(process, int(greeting.rpartition(":")[2]), log_path)
        finally:
            process.kill()
