"""`mprage` and `tse`, played by MRzeroCore from their files. See `bloch` for its set-up."""

import os
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation, binary_fill_holes

from benchmarks.bloch import Brain, ksteer, simulate, stored
from benchmarks.support import OUTPUT_DIR, print_table
from ksteer_gadgets.algorithms.compute.arrays import positions
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.operators.rigid import rotations
from ksteer_gadgets.loop.trace import ATTRIBUTE, Trace
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.messages import Image
from ksteer_sequences.head import TISSUES, dipole_coil, drawn_head
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_layout import layout_of

FOV_MM, SHAPE, COILS = (176, 240, 240), (28, 40, 40), 6
MOVE, MOVES_AT = np.array([3, 2, -1.5, 0.02, 0.03, -0.06]), 9
VOLUME = ("--matrix", SHAPE[1], "--partitions", SHAPE[0], "--fov-x-mm", FOV_MM[2], "--oversampling", 1)
SLICE = ("--matrix", 96, "--slices", 1, "--fov-x-mm", FOV_MM[2], "--echo-train-length", 8)


def head(shape: tuple[int, ...], coils: int = 1, move: np.ndarray = 0 * MOVE) -> tuple[Brain, np.ndarray]:
    """With the main tissue of each voxel, or -1. A moved head takes its place under the same coils."""
    fine = drawn_head([3 * size for size in shape] if len(shape) == 3 else (88, *shape), FOV_MM)
    shares = fine[:, 1::3, 1::3, 1::3] if len(shape) == 3 else fine[:, 53]
    amount, main = shares.sum(axis=0), shares.argmax(axis=0)
    density, t1_s, t2_s = np.array(TISSUES)[main].T.swapaxes(1, -1)
    voxel_mm = (
        np.divide(FOV_MM[::-1], shape[::-1])
        if len(shape) == 3
        else np.array([*[FOV_MM[2] / shape[1]] * 2, 5])
    )
    at_mm = [*(at * mm for at, mm in zip(positions(shape)[::-1], voxel_mm, strict=False)), 0][:3]
    turn = rotations(move[3:])
    moved_mm = [
        sum(r * at for r, at in zip(row, at_mm, strict=True)) + t for row, t in zip(turn, move, strict=False)
    ]
    radii = sum(np.square(at / 120) for at in at_mm) + np.zeros(shape)
    maps = {
        "density": density * amount * (amount > 0.05),
        "t1_s": t1_s,
        "t2_s": t2_s,
        "t2_prime_s": np.full(shape, 0.08),
        "b0_hz": 30 * (radii - 0.3),
        # MRzeroCore takes pulses as instant, so it cannot show that the inversion is adiabatic.
        "b1": 1.05 - 0.2 * radii if coils == 1 else np.ones(shape),
        "coils": np.array(
            [np.broadcast_to(dipole_coil(n, coils, moved_mm, FOV_MM[2]), shape) for n in range(coils)]
        ),
        "voxel_mm": voxel_mm,
        "turn": turn,
        "shift_mm": move[:3],
    }
    inside = binary_fill_holes(amount > 0.05)
    return Brain(maps, inside, inside, inside), np.where(amount > 0.95, main, -1)


def replayed(seq: Path, readouts: list[np.ndarray], *options: object) -> Image:
    ksteer("replay", stored(seq, readouts), "--seq", seq, *options, "-o", output := seq.with_suffix(".h5"))
    return next(message for message in read_messages(output) if isinstance(message, Image))


def contrast(name: str, image: Image, subject: Brain, tissues: np.ndarray) -> list[object]:
    pixels = image.data.squeeze() / np.linalg.norm(subject.maps["coils"], axis=0)
    fluid, grey, white = (np.median(pixels[tissues == number]) for number in range(3))
    air = image.data.squeeze()[~binary_dilation(subject.inside, iterations=2)].mean()
    return [
        name,
        f"{fluid / white:.2f}",
        f"{grey / white:.2f}",
        f"{air / image.data.squeeze()[tissues > 0].mean():.2%}",
    ]


def main() -> None:
    if not os.environ.get("KSTEER_MRZERO"):
        print("bloch_trains is skipped: it needs KSTEER_MRZERO naming a Python with MRzeroCore")
        return
    rows, pictures = [], {}
    with tempfile.TemporaryDirectory() as folder:
        for name, shape, coils, options in (
            ("tse, TE 90, TR 4000", (96, 96), 1, ("tse", *SLICE, "--te-ms", 90)),
            ("tse, TE 12, TR 600", (96, 96), 1, ("tse", *SLICE, "--te-ms", 12, "--tr-ms", 600)),
            (
                "3D tse, TE 100, TR 3000",
                SHAPE,
                1,
                ("tse", *VOLUME, "--echo-train-length", 28, "--te-ms", 100, "--tr-ms", 3000),
            ),
            ("mprage", SHAPE, COILS, ("mprage", *VOLUME)),
            # As long as a train of 1 mm, so that its contrast changes as much.
            ("mprage, slow train", SHAPE, COILS, ("mprage", *VOLUME, "--echo-spacing-ms", 30)),
        ):
            ksteer("sequence", *options, "-o", seq := Path(folder) / "scan.seq")
            subject, tissues = head(shape, coils)
            pictures[name] = still = replayed(seq, before := simulate(seq, subject))
            rows.append(contrast(name, still, subject, tissues))
            print(*rows[-1], flush=True)
        after = simulate(seq, head(SHAPE, COILS, MOVE)[0])
        shots = [one.fields["segment"] for one in layout_of(read_sequence(seq)).readouts]
        moving = [pair[shot >= MOVES_AT] for shot, *pair in zip(shots, before, after, strict=True)]
        pictures["moving"] = replayed(seq, moving, "--set", "correct_motion=false")
        pictures["corrected"] = replayed(seq, moving)
    print_table("Contrast", ("Sequence", "Fluid / white", "Grey / white", "Background"), rows)
    missed = Trace.from_text(pictures["corrected"].meta[ATTRIBUTE][0]).poses[MOVES_AT:, :6] - MOVE
    mm, rad = np.linalg.norm(missed.reshape(-1, 2, 3), axis=2).max(axis=0)
    errors = [relative_error(pictures[name].data, still.data) for name in ("moving", "corrected")]
    print(f"\nFrom the still mprage: {errors[0]:.3f} uncorrected, {errors[1]:.3f} corrected.")
    print(f"Poses within {mm:.2f} mm and {np.rad2deg(rad):.2f}°.")
    figure = Figure((14, 2.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(pictures)), pictures.items(), strict=True):
        plane = image.data[0, image.data.shape[1] * 3 // 5].T[::-1, ::-1]
        axes.imshow(plane, "gray", vmin=0, vmax=np.quantile(plane, 0.995), interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    OUTPUT_DIR.mkdir(exist_ok=True)
    figure.savefig(OUTPUT_DIR / "bloch_trains.png", dpi=90)


if __name__ == "__main__":
    main()
