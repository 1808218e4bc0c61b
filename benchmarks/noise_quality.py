"""`pocs` at R = 3 on real slices with added noise, beside BART's best prior and weight."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.support import DATA_DIR, bart, best_prior, print_table, read_cfl, write_cfl
from ksteer_gadgets.algorithms.compute.arrays import bright_level
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.pocs import pocs
from ksteer_sequences.phantoms import coil_sensitivities

SLICES = {
    "T2 brain, 4 coils": "cart_brain_t2_4ch.npz",
    "Brain, 7 coils": "cart_brain_7ch.npz",
    "Neonate, 32 coils": "cart_neonate_32ch_synth.npz",
}
"""The default was tuned on these."""
OTHER_SLICES = {
    "Sagittal brain, 8 simulated coils": "cart_brain_sag_1ch.npz",
    "Chest, 8 simulated coils": "cart_heart_bssfp_1ch.npz",
}
NOISE_SHARES = (0.0, 0.01, 0.03, 0.08)


def noisy_case(name: str, kspace: np.ndarray, noise_share: float) -> Case:
    """Every third line and the central 24. The truth is the whole slice before the noise was added."""
    truth, rows = root_sum_of_squares(to_image(kspace)), np.arange(kspace.shape[1]) - kspace.shape[1] // 2
    noise = np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ (1, 1j) / np.sqrt(2)
    acquired = (rows % 3 == 0) | (np.abs(rows + 0.5) < 12)
    data = (kspace / bright_level(truth) + noise_share * noise) * acquired[:, None]
    return Case(name, data.astype(np.complex64), truth)


def cases() -> Iterator[tuple[Case, float]]:
    for name, file in (SLICES | OTHER_SLICES).items():
        if (path := DATA_DIR / "arrays" / file).exists():
            kspace = np.load(path)["kspace"]
            if len(kspace) == 1:
                kspace = to_kspace(to_image(kspace) * coil_sensitivities(8, kspace.shape[1:]))
            yield from ((noisy_case(name, kspace, share), share) for share in NOISE_SHARES)


def best_of_bart(folder: Path, case: Case, noise_share: float) -> float:
    """The least error of wavelets and of TV, each with its best weight."""
    write_cfl(folder / "data", case.data.T[:, :, None])
    bart(folder, "ecalib -m1 data maps")

    @cache
    def error(prior: str, weight: float) -> float:
        bart(folder, f"pics -S -i 100 -R {prior}:3:0:{weight:.2g} data maps image")
        return relative_error(read_cfl(folder / "image").T, np.asarray(case.truth))

    return error(*best_prior(error, 0.002 + 0.5 * noise_share))


def main() -> None:
    if not shutil.which("bart"):
        sys.exit("This benchmark needs BART: apt-get install bart time")
    cells: dict[str, list[str]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for case, share in cases():
            error = relative_error(pocs(case.data, case.data.any(axis=0)), np.asarray(case.truth))
            cells.setdefault(case.name, []).append(
                f"{error:.3f} / {best_of_bart(Path(folder), case, share):.3f}"
            )
    columns = ("Slice", *(f"{share:.0%}" for share in NOISE_SHARES))
    title = "Error of `pocs` / BART's best at R = 3, by added noise as a share of the bright level"
    print_table(title, columns, [(name, *row) for name, row in cells.items()])


if __name__ == "__main__":
    main()
