"""Real heads that move during a 3D scan. Arguments choose among the conditions, by their first word."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from matplotlib.figure import Figure

from benchmarks.support import DATA_DIR, OUTPUT_DIR, print_table
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.motion.volume_check import VolumeCheck
from ksteer_gadgets.loop.trace import ATTRIBUTE, Trace
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.messages import Image
from ksteer_server.export.motion import cuts
from ksteer_server.replay.single import ReplayOptions, replay

FEW = ("step_without_neck", "three_steps", "nods")


class Result(NamedTuple):
    scene: str
    error: float
    """This and the next two are over a still scan's."""
    uncorrected: float
    true_poses: float
    worst_mm: float
    worst_deg: float
    warns: bool


def replayed(raw: Path, **settings: object) -> Image:
    replay(raw, [output := raw.with_name("images.h5")], ReplayOptions(settings=settings, overwrite=True))
    return next(message for message in read_messages(output) if isinstance(message, Image))


def measure(study: Any, scenes: dict[str, Any], with_true_poses: bool, picture: Path) -> Iterator[Result]:
    from benchmarks.head_scans import SCENES

    with tempfile.TemporaryDirectory() as folder:
        raw, still, shown = Path(folder) / "raw.h5", 0.0, {}
        for name, scene in ({"still": SCENES["still"]} | scenes).items():
            study.write(scene, "neck" in name, raw)
            above_neck, truths, poses = (
                np.s_[..., study.shape[2] // 4 :],
                study.truths(scene),
                study.poses(scene),
            )
            shown[name] = images = [
                replayed(raw),
                replayed(raw, correct_motion=False, spoiled_shots="ignore"),
            ]
            is_spoiled = np.array(
                [
                    not np.array_equal(scene(n, len(poses)), scene(n + 0.5, len(poses)))
                    for n in range(len(poses))
                ]
            )
            if with_true_poses:
                known = VolumeCheck(np.pad(poses, ((0, 0), (0, 2))), is_spoiled)
                with mock.patch("ksteer_gadgets.loop.volumes.check_volume", return_value=known):
                    images = [*images, replayed(raw)]
            errors = [
                min(relative_error(image.data[0][above_neck], truth[above_neck]) for truth in truths)
                for image in images
            ]
            still, meta, worst = still or errors[1], images[0].meta, np.full(2, np.nan)
            if ATTRIBUTE in meta:
                missed = (Trace.from_text(meta[ATTRIBUTE][0]).poses[:, :6] - poses)[~is_spoiled]
                worst = np.linalg.norm(missed.reshape(-1, 2, 3), axis=2).max(axis=0) * (1, 180 / np.pi)
            yield Result(name, *np.divide([*errors, np.nan][:3], still), *worst, "Warnings" in meta)
    figure = Figure((2.2 * len(shown), 5), layout="constrained")
    for panels, (name, images) in zip(figure.subplots(2, len(shown)).T, shown.items(), strict=True):
        for axes, image, title in zip(panels, images[::-1], (name, "default"), strict=True):
            axes.imshow(plane := cuts(image)[0][0], "gray", vmin=0, vmax=np.percentile(plane, 99.5))
            axes.set(title=title, xticks=[], yticks=[])
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)


def conditions() -> Iterator[tuple[str, str, dict[str, Any], dict[str, Any]]]:
    """The name, head, scenes and options of each."""
    from benchmarks.head_scans import EIGHT_DEGREES, SCENES, restless, turned_further

    moving, few = dict(list(SCENES.items())[1:]), {name: SCENES[name] for name in FEW}
    for head, order in (("ixi034", "linear"), ("ixi441", "linear"), ("studyforrest", "spread")):
        yield f"{order} order", head, moving, {"order": order}
    yield "8° turns", "ixi441", {name: EIGHT_DEGREES[name] for name in FEW}, {}
    yield "8° turns, spread", "studyforrest", {name: EIGHT_DEGREES[name] for name in FEW}, {"order": "spread"}
    yield "5% noise", "ixi441", few | {"drift": SCENES["drift"]}, {"noise": 0.05}
    yield "scout of other contrast", "ixi441", few, {"contrast": True}
    yield "1.5 mm", "studyforrest", few, {"voxel_mm": 1.5}
    yield "restless, 16 coils", "studyforrest", {"random walk": restless(0)}, {"coils": 16}
    yield "4 coils", "ixi441", few, {"coils": 4}
    yield "unguided, spread", "ixi441", few, {"has_guides": False, "order": "spread"}
    yield "unguided, linear", "ixi441", few, {"has_guides": False}
    for deg in (12, 16, 24):
        yield f"limit: one step of {deg}°", "ixi441", {"step": turned_further(SCENES["step"], deg / 3)}, {}


def main(chosen: list[str]) -> None:
    from benchmarks.head_scans import HEADS, Study

    rows, harm = [], 0.0
    for number, (name, head, scenes, options) in enumerate(conditions()):
        if chosen and name.split()[0].strip(",:") not in chosen:
            continue
        results = list(
            measure(Study(head, **options), scenes, "order" in name, OUTPUT_DIR / f"head_motion_{number}.png")
        )
        print(name, head, *results, sep="\n  ", file=sys.stderr, flush=True)
        harm = max(harm, *(result.error / result.uncorrected for result in results))
        *errors, mm, deg, warns = np.array([result[1:] for result in results[1:]], float).T
        ratios = ["" if np.isnan(each).any() else f"{each.mean():.2f} ({each.max():.2f})" for each in errors]
        poses = "" if np.isnan(mm).any() else f"{mm.max():.2f} mm, {deg.max():.2f}°"
        rows.append([name, f"{head}, {HEADS[head]}", len(mm), *ratios, poses, int(warns.sum())])
    columns = [
        "Condition",
        "Head",
        "Scenes",
        "`default`",
        "Doing nothing",
        "True poses",
        "Worst pose",
        "Warn",
    ]
    print_table("Error over a still scan's: mean (worst)", columns, rows)
    print(f"\nAt worst, a scan has {harm:.3f} times its uncorrected error.")


if __name__ == "__main__":
    if (DATA_DIR.parent / "cases/moving_head.py").exists():
        main(sys.argv[1:])
    else:
        print("head_motion needs the public data folder with its cases; set KSTEER_DATA.")
