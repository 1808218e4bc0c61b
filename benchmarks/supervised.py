"""The chain `supervised`: its SNR and stop, its false repeats, and real heads that nod or move."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks import head_scans
from benchmarks.fixed_scans import FixedScan, Supervised, supervise, supervised
from benchmarks.loop_cases import loop_sensitivities, real_slices
from benchmarks.support import DATA_DIR, print_table
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.header import Encoding, Header, Limit, Space
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.phantoms import smooth_phase
from ksteer_sequences.sources import white_noise

MARKS = ("flag", "running", "cycling", "stamps")


def anatomies() -> Iterator[np.ndarray]:
    """Held-out slices (1, y, x), at most 128 wide. A low-field slice's own noise would pass for tissue."""
    for half, name, kspace in real_slices():
        if half == "held out" and "lowfield" not in name and not name.endswith(("2", "3", "4")):
            image = root_sum_of_squares(to_image(resize_centred(kspace, np.minimum(kspace.shape[1:], 128))))
            yield (image * smooth_phase(image.shape))[None]


def stops() -> None:
    rows = []
    for coils in (1, 16):
        for snr in (3, 6, 20):
            ratios, delays = [], []
            for seed, anatomy in enumerate(anatomies()):
                target = snr * math.sqrt(ideal := 2.5 + seed % 4)
                scan = FixedScan(
                    anatomy,
                    loop_sensitivities(coils, anatomy.shape[1:]),
                    snr,
                    9,
                    marks=MARKS[seed % 4],
                    has_noise_scan=seed % 2 == 0,
                    seed=seed,
                )
                done = supervised(scan, target_snr=target)
                averages = len(done.order.played) * 9 // len(scan.trains())
                ratios.append(done.snr / (snr * averages**0.5))
                delays.append(averages - math.ceil(ideal))
            rows.append(
                [
                    coils,
                    snr,
                    len(ratios),
                    f"{min(ratios):.2f} to {max(ratios):.2f}",
                    f"{min(delays)} to {max(delays)}",
                ]
            )
    print_table(
        "Stopping at a target SNR",
        ["Coils", "SNR of one", "Slices", "Stated over true", "Averages after the ideal"],
        rows,
    )


def low_field() -> None:
    rows = []
    for name in ("open", "interference"):
        # The scanner's readout runs along the stored rows.
        kspace = np.load(DATA_DIR / f"arrays/lowfield_flair_2avg_{name}.npz")["kspace"].swapaxes(-1, -2)
        for index in range(kspace.shape[1]):
            header = plain_header(kspace.shape[-2:])
            header.encodings[0].limits["average"] = Limit(0, 1)
            readouts = [r for n in (0, 1) for r in line_readouts(kspace[n, index], average=n)]
            (image,) = run_chain("supervised", header, readouts)
            mean = to_image(kspace[:, index, 0].mean(axis=0))
            air, brain = np.concatenate([mean[:12, 35:100], mean[-12:, 35:100]]), np.abs(mean[40:78, 45:95])
            noise = np.sqrt(np.mean(np.abs(air) ** 2) / 2)
            (boxed,) = run_chain("supervised", header, readouts, {"region": "40:78,45:95"})
            measured = np.sqrt((brain**2).mean() - 2 * noise**2) / noise
            rows.append(
                [
                    name,
                    index,
                    float(boxed.meta["EstimatedSnr"][0]),
                    measured,
                    "bands" in str(image.meta.get("Warnings")),
                ]
            )
    print_table(
        "Real averages at 0.055 T",
        ["Scan", "Slice", "EstimatedSnr", "From the air beside the head", "Bands named"],
        rows,
    )


def still_scans() -> None:
    slices, repeating = [kspace for half, _, kspace in real_slices() if half == "held out"], 0
    for seed in range(100, 200):
        rng, kspace = np.random.default_rng(seed), slices[seed % len(slices)]
        images = to_image(resize_centred(kspace, np.minimum(kspace.shape[1:], 160)))
        scan = FixedScan(
            np.ones((1, *images.shape[1:])),
            images,
            snr=rng.choice([3, 10, 30, 100]),
            averages=int(rng.integers(1, 4)),
            is_linear=bool(rng.integers(2)),
            oversampling=int(rng.integers(1, 3)),
            marks=MARKS[seed % 4],
            seed=seed,
        )
        repeating += bool(supervised(scan, repeat_spoiled=True).repeated)
    print(f"\n{repeating} of 100 still scans repeat a shot.")


def head_scan(study: head_scans.Study, scene: head_scans.Scene, **settings: object) -> Supervised:
    """A repeat finds the head where it lies by then."""
    (nz, ny, nx), count, rng = study.shape, len(study.shots), np.random.default_rng(0)
    space = Space(study.shape, tuple(head_scans.moving_head.FOV_MM))
    limits = {
        "kspace_encoding_step_1": Limit(0, ny - 1, ny // 2),
        "kspace_encoding_step_2": Limit(0, nz - 1, nz // 2),
        "average": Limit(0, 0),
    }
    encoding = Encoding(
        encoded=space, recon=space, limits=limits, acceleration=(1, 2), calibration_mode="separate"
    )

    def readouts(lines: np.ndarray, pose: np.ndarray, **fields: int) -> list[Readout]:
        data = study.signal(lines, pose)
        data = data + white_noise(rng, data.shape, study.noise * 2**0.5)
        return [
            Readout.from_array(d, kspace_encode_step_1=y, kspace_encode_step_2=z, **fields)
            for d, (z, y) in zip(data, lines.tolist(), strict=True)
        ]

    def play(index: int, shot: int) -> list[Readout]:
        played = []
        for quarter, lines in enumerate(np.array_split(study.shots[index], 4)):
            pose = scene(min(shot, count - 1) + (quarter + 0.5) / 4, count)
            played += readouts(study.guides[quarter, None], pose, flags=flags.NAVIGATOR, segment=index)
            played += readouts(lines, pose, segment=index)
        return played

    noise = [
        Readout.from_array(white_noise(rng, (len(study.coils), nx), study.noise * 2**0.5), flags=flags.NOISE)
        for _ in range(64)
    ]
    scout = readouts(study.scout, head_scans.moving_head.STILL, flags=flags.CALIBRATION)
    return supervise(
        Header(encodings=[encoding], measurement_id="head"), noise + scout, count, play, **settings
    )


def heads() -> None:
    rows, scenes = (
        [],
        {name: head_scans.SCENES[name] for name in ("still", "nods", "step", "three_steps")},
    )
    scenes["step of 8°"] = head_scans.EIGHT_DEGREES["step"]
    for order in ("linear", "spread"):
        study = head_scans.Study("ixi441", order=order)
        for name, scene in scenes.items():
            plain, done = (head_scan(study, scene, repeat_spoiled=each) for each in (False, True))
            errors = [study.least_error(each.images[0].data, scene) for each in (plain, done)]
            rows.append(
                [
                    order,
                    name,
                    " ".join(map(str, done.repeated)) or "none",
                    len(done.order.played) / len(study.shots),
                    *errors,
                ]
            )
    print_table(
        "A held-out head",
        ["Order", "Scene", "Repeated", "Shots over a still scan's", "Error without repeats", "With"],
        rows,
    )


if __name__ == "__main__":
    for table in (stops, low_field, still_scans, heads):
        table()
