"""Whether a series shows only the changes of its object: drift when still, and steps in intensity."""

import numpy as np

from benchmarks.cases import coil_images, noisy, random_rows, spokes
from benchmarks.support import print_table
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header, trajectory_readouts
from ksteer_sequences.phantoms import head_slice

_SIZE, _COILS, _SPOKES, _FRAMES, STEP_FRAME = 128, 12, 25, 18, 10
PATCH = np.hypot(*(np.indices((_SIZE, _SIZE)) - np.reshape((50, 70), (2, 1, 1)))) < 5


def series(
    chain: str, step: float = 0.0, turns: int = 1, new_noise: bool = False, **settings: object
) -> np.ndarray:
    """Images of a head whose patch brightens by the share `step`. The spokes repeat after `turns` frames."""
    head, readouts = head_slice((_SIZE, _SIZE)), []
    for frame in range(_FRAMES):
        images = coil_images(head * (1 + step * PATCH * (frame >= STEP_FRAME)), _COILS)
        if chain == "pocs":
            rows = np.flatnonzero(random_rows(_SIZE)).tolist()
            readouts += line_readouts(noisy(to_kspace(images), frame * new_noise), rows, repetition=frame)
        else:
            path = spokes(np.pi * (np.arange(_SPOKES) + frame % turns / turns) / _SPOKES, 2 * _SIZE)
            samples = noisy(Nufft(path, head.shape).forward(images), frame * new_noise)
            readouts += trajectory_readouts(samples, path, repetition=frame)
    header = plain_header(head.shape, "cartesian" if chain == "pocs" else "radial")
    return np.array([image.data.squeeze() for image in run_chain(chain, header, readouts, settings)])


def drift(images: np.ndarray) -> float:
    """The largest relative distance of a frame from the first."""
    return float(np.linalg.norm(images - images[0], axis=(1, 2)).max() / np.linalg.norm(images[0]))


def _drift_row(chain: str, warm_start: bool) -> tuple[object, ...]:
    same, renewed = (series(chain, new_noise=new_noise, warm_start=warm_start) for new_noise in (False, True))
    return f"`{chain}`", str(warm_start).lower(), f"{drift(same):.3%}", f"{drift(renewed):.2%}"


def _step_row(name: str, step: float, turns: int, warm_start: bool) -> tuple[object, ...]:
    stepped, still = (series("focuss", size, turns, warm_start=warm_start) for size in (step, 0))
    added = step * head_slice((_SIZE, _SIZE))[PATCH].mean()
    shares = (stepped - still)[STEP_FRAME:, PATCH].mean(axis=1) / added
    return name, f"{step:.0%}", *(f"{share:.0%}" for share in shares[[0, 1, 2, -1]])


def main() -> None:
    rows = [_drift_row(chain, warm_start) for chain in ("pocs", "focuss") for warm_start in (False, True)]
    columns = ("Chain", "`warm_start`", "Identical frames", "With new noise in each")
    print_table(f"A still series of {_FRAMES} frames: largest distance from the first image", columns, rows)
    ways = (("Fixed spokes", 1, True), ("Turning spokes", 5, True), ("Fixed, `warm_start=false`", 1, False))
    rows = [_step_row(name, step, *way) for name, *way in ways for step in (0.03, 0.5)]
    columns = ("`focuss`", "Step", "First frame", "Second", "Third", "Eighth")
    print_table("The share of a step in a disc of 10 pixels' width that an image shows", columns, rows)


if __name__ == "__main__":
    main()
