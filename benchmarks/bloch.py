"""ksteer's `.seq` files, played by MRzeroCore on a brain with T1, T2, T2' and B0.

MRzeroCore is AGPL and needs PyTorch, so it stays in an environment of its own: KSTEER_MRZERO names that
environment's Python.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation, binary_erosion, binary_fill_holes

from benchmarks.support import DATA_DIR, OUTPUT_DIR, print_table
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.planners.angle_density import uniform_angles
from ksteer_gadgets.mrd.arrays import plain_header
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Image, Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import field_map
from ksteer_sequences.pulseq.demands import demands_of
from ksteer_sequences.seq_contrast import contrast_of
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.subject import stripe_patch
from ksteer_server.cli import main as ksteer_main

SIZE, PIXEL_MM = 96, 2
GEOMETRY = ("--rows", SIZE, "--columns", SIZE, "--fov-x-mm", SIZE * PIXEL_MM)
B0_PEAK_HZ = 30
STRIPE_CYCLES = 30
TWITCHED_SHOTS, TWITCH_PX = (4, 7), (2.0, 1.0)
MARGIN_PX = 4
"""Between brain and background, for what B0 displaces."""
LEVELS = (0.35, 0.6, 0.8)
"""The brightness of fluid, grey and white matter in the T1-weighted source image."""
TISSUES = {"density": (1.0, 0.8, 0.7), "t1_s": (4.0, 1.4, 0.85), "t2_s": (1.5, 0.09, 0.07)}


@dataclass
class Brain:
    maps: dict[str, np.ndarray]
    inside: np.ndarray
    fluid: np.ndarray
    white: np.ndarray


def brain(stripes: float = 0.0) -> Brain:
    source = np.load(DATA_DIR / "arrays/image_brain_t1_coronal_256.npz")["images"].squeeze()
    top, left = (round(np.mean(indexes[[0, -1]])) - SIZE for indexes in map(np.unique, source.nonzero()))
    level = source[top : top + 2 * SIZE, left : left + 2 * SIZE].reshape(SIZE, 2, SIZE, 2).mean(axis=(1, 3))
    inside = binary_fill_holes(level > 0.1)
    # Rates mix linearly in a voxel, and times do not.
    maps = {name: 1 / np.interp(level, LEVELS, np.reciprocal(values)) for name, values in TISSUES.items()}
    maps["density"] *= inside * (1 + stripes * stripe_patch(level.shape, SIZE / STRIPE_CYCLES, 90))
    y, x = np.indices(level.shape) / SIZE - 0.5
    maps |= {
        "t2_prime_s": np.full(level.shape, 0.08),
        "b0_hz": B0_PEAK_HZ * field_map(level.shape),
        "b1": 1.05 - 0.8 * (x**2 + y**2),
        "coils": np.ones((1, SIZE, SIZE)),
        "voxel_mm": np.array([PIXEL_MM, PIXEL_MM, 5.0]),
    }
    core = binary_erosion(inside, iterations=3)
    return Brain(maps, inside, core & (level < LEVELS[0]), core & (level > LEVELS[2]))


def ksteer(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
        status = ksteer_main([*map(str, arguments), "--force"])
    if status:
        sys.exit(said.getvalue())


def simulate(seq: Path, subject: Brain) -> list[np.ndarray]:
    """Each readout's samples."""
    np.savez(phantom := seq.with_suffix(".npz"), **subject.maps)
    peer = [os.environ["KSTEER_MRZERO"], "-P", Path(__file__).with_name("mrzero_peer.py")]
    subprocess.run(
        [*peer, phantom, seq, signal := seq.with_suffix(".npy")], check=True, stdout=subprocess.DEVNULL
    )
    sizes = layout_of(read_sequence(seq)).event_sizes
    return np.split(np.load(signal), np.cumsum(sizes)[:-1], axis=1)


def stored(seq: Path, readouts: list[np.ndarray]) -> Path:
    """As a stock interpreter leaves them: no counters, under a header that says nothing true."""
    with Hdf5Writer(raw := seq.with_suffix(".raw.h5")) as writer:
        writer.write(HeaderXml(header_to_xml(plain_header((8, 8)))))
        for samples in readouts:
            writer.write(Readout.from_array(samples))
    return raw


def replayed(raw: Path, seq: Path, *options: object) -> np.ndarray:
    ksteer("replay", raw, "--seq", seq, *options, "-o", output := raw.with_suffix(".images.h5"))
    return next(message.data[0, 0] for message in read_messages(output) if isinstance(message, Image))


def scanned(seq: Path, subject: Brain) -> np.ndarray:
    return replayed(stored(seq, simulate(seq, subject)), seq)


def full_sequence(seq: Path, sequence: str, *options: object) -> Path:
    spokes = "radial" in sequence
    plan = Plan(angles=uniform_angles(round(np.pi / 2 * SIZE))) if spokes else Plan(lines=range(SIZE))
    (path := seq.with_suffix(".json")).write_text(plan.to_json())
    kind = "angles" if spokes else "lines"
    ksteer("plan", kind, "--from-plan", path, "--sequence", sequence, *GEOMETRY, *options, "--seq", seq)
    return seq


def fully_sampled(folder: Path, pictures: dict[str, np.ndarray]) -> None:
    subject, rows = brain(), []
    outside = ~binary_dilation(subject.inside, iterations=MARGIN_PX)
    for sequence, *options in (["gre"], ["radial-gre"], ["radial-se"], ["epi"], ["gre", "--dummy-shots", 0]):
        name = " ".join(map(str, [sequence, *options]))
        seq = full_sequence(folder / f"{name}.seq", sequence, *options)
        pictures[name] = image = scanned(seq, subject)
        read = read_sequence(seq)
        (tr_ms, (te_ms,), flip_deg), demands = contrast_of(read, layout_of(read)), demands_of(read)
        rows.append(
            [
                f"`{name}`",
                f"{tr_ms:g} / {te_ms:.1f} / {flip_deg:g}°",
                f"{demands.duration_s:.1f}",
                f"{demands.worst_stimulation:.0%}",
                f"{image[outside].mean() / image[subject.inside].mean():.2%}",
                f"{image[subject.fluid].mean() / image[subject.white].mean():.2f}",
            ]
        )
    columns = (
        "Sequence",
        "TR / TE (ms) / flip",
        "Duration (s)",
        "Stimulation",
        "Background",
        "Fluid / white",
    )
    print_table("Fully sampled", columns, rows)


def scout_then_scan(folder: Path, pictures: dict[str, np.ndarray]) -> None:
    striped, rows = brain(stripes=0.5), []
    for kind, count, subject, full in (
        ("lines", 40, striped, scanned(full_sequence(folder / "striped.seq", "gre"), striped)),
        ("angles", 48, brain(), pictures["radial-gre"]),
    ):
        scout, scan, plan = (folder / f"{kind}-{name}" for name in ("scout.seq", "scan.seq", "plan.json"))
        ksteer("plan", kind, "--write-scout", scout, *GEOMETRY)
        source = ("--scout", stored(scout, simulate(scout, subject)), "--scout-seq", scout)
        ksteer("plan", kind, *source, "--count", count, "-o", plan, "--seq", scan)
        pictures[f"scout, then {count} {kind}"] = image = scanned(scan, subject)
        planned = json.loads(plan.read_text()).get("lines")
        found = planned and {SIZE // 2 - STRIPE_CYCLES, SIZE // 2 + STRIPE_CYCLES} <= set(planned)
        rows.append([f"{count} {kind}", f"{relative_error(image, full):.1%}", {None: ""}.get(found, found)])
    print_table("Scout, plan, scan, replay", ("Scan", "Error", "The stripes' lines are planned"), rows)


def twitch_then_top_up(folder: Path, pictures: dict[str, np.ndarray]) -> None:
    subject, second, uncorrected = brain(), folder / "top-up.seq", ("--set", "correct_motion=false")
    first = full_sequence(folder / "first.seq", "gre", "--navigators", "yes")
    readouts = simulate(first, subject)
    pictures["with navigators"] = still = replayed(stored(first, readouts), first)
    for samples, sampling in zip(readouts, layout_of(read_sequence(first)).readouts, strict=True):
        if sampling.fields["segment"] in TWITCHED_SHOTS:
            samples *= np.exp(-2j * np.pi * sampling.trajectory @ TWITCH_PX)
    raw = stored(first, readouts)
    pictures["two shots displaced"] = spoiled = replayed(raw, first, *uncorrected)
    ksteer("plan", "lines", "--top-up", raw, first, "--seq", second, *uncorrected)
    repeats = simulate(second, subject)
    pictures["topped up"] = joined = replayed(raw, first, "--join", stored(second, repeats), second)
    rows = [
        ["First scan", len(readouts), f"{relative_error(spoiled, still):.2%}"],
        ["Topped up", len(readouts) + len(repeats), f"{relative_error(joined, still):.2%}"],
    ]
    print_table("Two of twelve shots displaced", ("Scan", "Readouts", "Error from a still scan"), rows)


def draw(pictures: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    panels = figure.subplots(2, 5).ravel()
    for panel in panels:
        panel.set_axis_off()
    for panel, (title, image) in zip(panels, pictures.items(), strict=False):
        panel.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(image, 0.999), interpolation="nearest")
        panel.set_title(title, fontsize=9)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    if not (os.environ.get("KSTEER_MRZERO") and DATA_DIR.exists()):
        print("bloch is skipped: it needs the public data, and KSTEER_MRZERO naming a Python with MRzeroCore")
        return
    pictures: dict[str, np.ndarray] = {}
    with tempfile.TemporaryDirectory() as folder:
        for experiment in (fully_sampled, scout_then_scan, twitch_then_top_up):
            experiment(Path(folder), pictures)
    draw(pictures, OUTPUT_DIR / "bloch.png")


if __name__ == "__main__":
    main()
