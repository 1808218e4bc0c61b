"""Prints the mean time of a review of steered spokes, and the image's error.

It runs on the first release too. A review lasts from a part's last readout until the chain is free again.
"""

import time
from collections import deque
from collections.abc import Iterator

import numpy as np

from benchmarks.cases import coil_images, noisy
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop


def measure(seed: int) -> tuple[float, float]:
    recording = Recording(noisy(to_kspace(coil_images(head_slice(), 8)), seed).astype(np.complex64))
    player, plans = Player(recording, Protocol(tr_ms=5), Loop(sequence="radial-gre")), deque[Plan]()
    reviews_s = []

    def acquire() -> Iterator[Readout]:
        yield from player.noise_scan()
        while plans and not plans[0].frame:
            plan = plans.popleft()
            *earlier, last = player.play(plan).readouts
            yield from earlier
            started_s = time.perf_counter()
            yield last
            if plan.more:
                reviews_s.append(time.perf_counter() - started_s)

    scan = Scan(player.header, publish_plan=plans.append)
    (image,) = run_chain("planned-focuss", player.header, acquire(), {"target_error": 0.03}, scan)
    error = relative_error(image.data[0, 0], head_slice())
    return float(np.mean(reviews_s)), error


if __name__ == "__main__":
    measure(0)  # Loads the kernels, as a server has.
    print(*measure(1))
