"""Real scanner files with no setting but --seq: a table, and one contact sheet."""

import math
import tempfile
from collections.abc import Mapping
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.support import DATA_DIR, OUTPUT_DIR, print_table
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Image
from ksteer_server.export.series import stored_images, voxel_to_patient
from ksteer_server.replay.single import ReplayOptions, replay

FOLDER = DATA_DIR / "scanner"
_AIR_LAST = ("product_gre", "product_epi")
"""The expected images that have the air at their last row. In the others it is at the first."""


def _closest(pixels: np.ndarray, expected: np.ndarray) -> float:
    if pixels.shape != expected.shape:
        return math.inf
    shifts = product((-1, 0, 1), repeat=2)
    return min(relative_error(np.roll(pixels, shift, (0, 1)), expected) for shift in shifts)


def closest_error(pixels: np.ndarray, expected: np.ndarray) -> float:
    """The expected images are right up to a half turn and a pixel."""
    return min(_closest(pixels, expected), _closest(pixels[::-1, ::-1], expected))


def air_is_anterior(name: str, image: Image) -> bool:
    """Whether the side on which the expected image has its air lies towards the patient's front."""
    expected, pixels = np.load(FOLDER / f"{name}.expected.npy"), image.data[0, 0]
    is_turned = _closest(pixels[::-1, ::-1], expected) < _closest(pixels, expected)
    air_is_first = (name in _AIR_LAST) == is_turned
    return air_is_first == (image.head.phase_dir[1] > 0)


def console_error(image: Image, console: Mapping[str, np.ndarray]) -> float:
    """Against the console's pixels at the same patient coordinates, with no shift allowed."""
    rows, columns = np.indices(console["pixels"].shape)
    along_row, along_column = console["orientation"].reshape(2, 3) * console["spacing"][::-1, None]
    places_mm = console["position"] + columns[..., None] * along_row + rows[..., None] * along_column
    matrix = np.linalg.inv(voxel_to_patient(image))
    x, y, _ = np.moveaxis(np.rint(places_mm @ matrix[:3, :3].T + matrix[:3, 3]).astype(int), -1, 0)
    pixels = image.data[0, 0]
    return relative_error(pixels[y % pixels.shape[0], x % pixels.shape[1]], console["pixels"].astype(float))


def _runs() -> list[tuple[Path, Path | None]]:
    files = sorted(path for path in FOLDER.iterdir() if path.suffix in (".h5", ".dat"))
    sequences = [path.with_suffix(".seq") for path in files]
    return [
        (path, seq)
        for path, own in zip(files, sequences, strict=True)
        for seq in [own] * own.exists() + [None]
    ]


def _write_sheet(pictures: list[tuple[str, np.ndarray]], path: Path) -> None:
    columns = 7
    figure = Figure(figsize=(2.3 * columns, 2.6 * math.ceil(len(pictures) / columns)), layout="constrained")
    figure.suptitle("Anterior is up")
    for number, (title, pixels) in enumerate(pictures, 1):
        axes = figure.add_subplot(math.ceil(len(pictures) / columns), columns, number)
        axes.imshow(pixels, cmap="gray", vmin=0)
        axes.set_title(title, fontsize=8)
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def main() -> None:
    if not FOLDER.exists():
        print(f"scanner_files needs the public data in {FOLDER}")
        return
    rows, pictures = [], []
    for path, seq in _runs():
        name = path.name + " --seq" * bool(seq)
        with tempfile.TemporaryDirectory() as folder:
            try:
                replay(path, [Path(folder, "out.h5")], ReplayOptions(seq=seq))
            except KsteerError as error:
                rows.append(
                    (name, "refused", "names --seq" if "--seq" in str(error) else "names its converter")
                )
                continue
            (image,) = stored_images(Path(folder, "out.h5"))
        pixels = image.data[0, 0]
        error = f"{closest_error(pixels, np.load(path.with_suffix('.expected.npy'))):.3f}"
        side = "air anterior" if air_is_anterior(path.stem, image) else "air posterior"
        if seq is None and (console := path.with_suffix(".console.npz")).exists():
            side = f"{console_error(image, np.load(console)):.3f} from the console's image"
        rows.append((name, error, side))
        pictures.append(
            (f"{name}\n{error}, {side}", pixels if image.head.phase_dir[1] > 0 else pixels[::-1, ::-1])
        )
    print_table("Real scanner files", ("File", "Error", "Orientation"), rows)
    OUTPUT_DIR.mkdir(exist_ok=True)
    _write_sheet(pictures, OUTPUT_DIR / "scanner_files.png")
    print(f"\nThe contact sheet is {OUTPUT_DIR / 'scanner_files.png'}")


if __name__ == "__main__":
    main()
