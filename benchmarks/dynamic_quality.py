"""`lfgp` beside keyhole, and `fmri` with and without activation, through the chains with no settings."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks import dynamic_cases as cases
from benchmarks.planning_cases import brains
from benchmarks.support import DATA_DIR, OUTPUT_DIR, print_table
from ksteer_gadgets.algorithms.activation import fmri_difference
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.planners.line_selection import central_lines
from ksteer_sequences.phantoms import head_slice, scanned_shepp_logan, smooth_phase

NULL_SERIES = 1000
HAXBY_TR_S, HAXBY_BLOCK_S, HAEMODYNAMIC_DELAY_S = 2.5, 22.5, 2.5
HAXBY_ONSETS_S = (15, 52.5, 87.5, 122.5, 157.5, 195, 230, 265)


def local_field_rows() -> list[list[object]]:
    rows: list[list[object]] = []
    for image_name, image, coils, noise_std in (
        ("Shepp-Logan", scanned_shepp_logan((64, 64)), 1, 0.0),
        ("head", head_slice((64, 64)), 4, 0.0),
        ("head", head_slice((64, 64)), 4, 0.005),
    ):
        for change_name, change in cases.sharp_changes().items():
            pair = cases.changed_pair(image, change, coils, noise_std)
            keyhole, *others = (
                relative_error(
                    cases.run_series(chain, pair, [range(64), cases.CENTRAL_LINES], **settings)[1].data,
                    image + change,
                )
                for chain, settings in (
                    ("keyhole", {}),
                    ("lfgp", {}),
                    ("lfgp", {"algorithm": "fixed-point"}),
                    ("lfgp", {"algorithm": "published"}),
                )
            )
            rows.append(
                [f"{image_name}, {change_name}", coils, noise_std, keyhole, *(e / keyhole for e in others)]
            )
    return rows


def activation_rows() -> list[list[object]]:
    rows: list[list[object]] = []
    found = brains()
    figure = Figure(figsize=(12, 3 * len(found)), layout="constrained")
    for (name, coil_images), axes in zip(
        found.items(), figure.subplots(len(found), 4, squeeze=False), strict=True
    ):
        pictures = {}
        for amplitude in (cases.COLUMN_AMPLITUDE, 0.0):
            case = cases.fmri_case(coil_images, amplitude)
            *_, difference, _, activation = cases.run_series(
                "fmri", case.frames, [case.lines] * len(case.frames)
            )
            image, active = difference.data[0, 0], activation.data[0, 0] != 0
            rows.append(
                [
                    name,
                    amplitude,
                    cases.correlation(image, case.columns),
                    float(np.sum(image * case.columns) / np.sum(case.columns**2)),
                    int(active.sum()),
                    difference.meta["PValue"][0],
                ]
            )
            if amplitude:
                pictures = {
                    "added": amplitude * case.columns,
                    "difference": image,
                    "activation": image * active,
                }
            else:
                pictures["difference, none added"] = image
        for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
            axis.imshow(picture, cmap="RdBu_r", vmin=-0.04, vmax=0.04)
            axis.set(title=f"{name}: {title}" if title == "added" else title, xticks=[], yticks=[])
    OUTPUT_DIR.mkdir(exist_ok=True)
    figure.savefig(OUTPUT_DIR / "fmri.png", dpi=110)
    return rows


def false_alarm_rows() -> list[list[object]]:
    coil_images = to_image(resize_centred(to_kspace(next(iter(brains().values()))), (64, 64))) / 4
    course = np.arange(cases.FMRI_FRAMES) // cases.BLOCK_FRAMES % 2
    alarms = 0
    for seed in range(NULL_SERIES):
        case = cases.fmri_case(coil_images, 0.0, seed)
        alarms += bool(fmri_difference(case.frames, np.isin(np.arange(64), case.lines), course).active.any())
    return [[NULL_SERIES, alarms]]


def real_series_rows() -> list[list[object]]:
    images = np.load(DATA_DIR / "arrays/fmri_brain_haxby.npz")["images"]
    kspace = to_kspace(images * smooth_phase(images.shape[1:]))[:, None]
    since_onset_s = HAXBY_TR_S * np.arange(len(images))[:, None] - HAXBY_ONSETS_S - HAEMODYNAMIC_DELAY_S
    stimulus = np.sum((since_onset_s >= 0) & (since_onset_s < HAXBY_BLOCK_S), axis=1)
    rows: list[list[object]] = []
    for line_count in (20, 10):
        mask = np.isin(np.arange(20), central_lines(20, line_count))
        for design, course in (
            ("the stimulus", stimulus),
            ("unrelated blocks", np.arange(len(images)) // 11 % 2),
        ):
            result = fmri_difference(kspace, mask, course)
            rows.append([f"{line_count} of 20", design, int(result.active.sum()), result.p_value])
    return rows


def main() -> None:
    print_table(
        "Local-field extrapolation: 64 x 64, 14 central lines, region found from the data",
        [
            "Object",
            "Coils",
            "Noise",
            "Keyhole error",
            "lfgp / keyhole",
            "fixed-point",
            "published, 10 passes",
        ],
        local_field_rows(),
    )
    print_table(
        f"fMRI columns from 15% planned lines: {cases.FMRI_FRAMES} frames, noise {cases.FMRI_NOISE}",
        ["Slice", "Amplitude added", "Correlation with the columns", "Amplitude found", "Active pixels", "p"],
        activation_rows(),
    )
    print_table(
        "fMRI false alarms at significance 0.01",
        ["Series without activation", "With any active pixel"],
        false_alarm_rows(),
    )
    if DATA_DIR.exists():
        print_table(
            "A real fMRI series (Haxby)", ["Lines", "Design", "Active pixels", "p"], real_series_rows()
        )
    else:
        print("\nThe real fMRI series is skipped: the public data is absent.")


if __name__ == "__main__":
    main()
