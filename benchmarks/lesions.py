"""The contrast that small lesions keep when a scan stops at a target error."""

import numpy as np
from scipy.ndimage import minimum_filter

from benchmarks import loop_cases as cases
from benchmarks.planning_quality import save
from benchmarks.support import DATA_DIR, print_table
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import band_limited, finer
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop

DIAMETERS_PX, TARGETS = (2, 3, 5), (0.03, 0.05)
CONTRAST = 0.3
"""Over the tissue around a lesion."""
_EACH, _APART_PX = 4, 10
_BRAINS = ("brain_", "neonate", "ixi034 axial, 96", "ixi441 axial, 112", "studyforrest")


def places(magnitude: np.ndarray, count: int) -> list[np.ndarray]:
    """Random (y, x) within tissue, apart from each other and off the pixel grid."""
    rng, found = np.random.default_rng(0), list[np.ndarray]()
    tissue = np.argwhere(minimum_filter(magnitude, 5) > 0.15 * np.percentile(magnitude, 99))
    for place in rng.permutation(tissue) + rng.uniform(-0.5, 0.5, tissue.shape):
        if len(found) < count and all(np.hypot(*(place - other)) > _APART_PX for other in found):
            found.append(place)
    return found


def disc(shape: tuple[int, int], place: np.ndarray, diameter_px: float) -> np.ndarray:
    """Drawn finer, and limited to the matrix."""
    y, x = (np.arange(fine) * size / fine for fine, size in zip(finer(shape), shape, strict=True))
    return band_limited(np.hypot(y[:, None] - place[0], x - place[1]) <= diameter_px / 2, shape).real


def kept_contrast(kspace: np.ndarray, spokes: bool, target: float) -> tuple[np.ndarray, np.ndarray]:
    """(lesion of a size, size) as a share of a full scan's contrast, and the image.

    A lesion's contrast is the difference that it makes to the image from the same readouts.
    """
    images, shape = to_image(kspace), (kspace.shape[1], kspace.shape[2])
    diameters_px = DIAMETERS_PX * _EACH
    found = places(root_sum_of_squares(images), len(diameters_px))
    discs = np.array([disc(shape, *each) for each in zip(found, diameters_px, strict=True)])
    healthy, ill = Recording(kspace), Recording(to_kspace(images * (1 + CONTRAST * discs.sum(axis=0))))
    scan = cases.steered_scan(ill, spokes, target_error=target)
    player = Player(healthy, Protocol(), Loop(sequence="radial-gre" if spokes else "gre"))
    once_each = list(dict.fromkeys(scan.player.acquired))  # A scan may close with a repeated line.
    plan = Plan(angles=once_each) if spokes else Plan(lines=once_each)
    without = cases.replayed(player, player.play(plan).readouts, "focuss" if spokes else "pocs").data[0, 0]
    image, full = scan.image.data[0, 0], cases.full_image(ill, spokes) - cases.full_image(healthy, spokes)
    shares = np.tensordot(discs, image - without) / np.tensordot(discs, full)
    return shares.reshape(_EACH, len(DIAMETERS_PX)), image


def main() -> None:
    slices = [kspace for _, name, kspace in cases.real_slices() if name.startswith(_BRAINS)]
    rows, pictures = [], [dict[str, np.ndarray]() for _ in slices]
    for kind in ("lines", "spokes"):
        for target in TARGETS:
            shares = []
            for kspace, own in zip(slices, pictures, strict=True):
                kept, own[f"{kind}, {target:.0%}"] = kept_contrast(kspace, kind == "spokes", target)
                shares.extend(kept)
            cells = [f"{np.median(size):.2f} ({size.min():.2f})" for size in np.transpose(shares)]
            rows.append([kind, f"{target:.0%}", *cells])
    title = f"Share of a full scan's contrast: median (worst) of {_EACH * len(slices)} lesions of each size"
    print_table(title, ["Readouts", "Target", *(f"{size} pixels" for size in DIAMETERS_PX)], rows)
    save(pictures, "lesions.png")


if __name__ == "__main__":
    if DATA_DIR.exists():
        main()
    else:
        print("The lesions need the public data folder; set KSTEER_DATA.")
