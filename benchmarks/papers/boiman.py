"""Boiman, Peled and Yeshurun: planned lines and POCS, Figs. 4, 5 and 8.

Figs. 4 and 5: a real head slice of 128 x 128 plus three patches of random pseudoperiodic stripes, as
strong as the anatomy, at an SNR of 5. Fig. 8: a simulated grating of ten compartments, 4 pixels
apart, in a bowl of water at an SNR of 9.4, drawn four times finer. Lines come from Eq. 12, around 4 central
ones, and the reconstruction is the published cycle of projections.

The paper takes its covariance, its thresholds and a half-resolution reference from the true image.
Here they come from a reference of another contrast, with its own noise and its own draw of the stripes
(Fig. 8: the grating moved by half a period), and there is no half-resolution constraint.
The reference shows the same anatomy, which is what makes the linear extrapolator so strong.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.papers.verdicts import verdict
from benchmarks.planning_cases import noise
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.planners.line_planning import LineRequest, plan_lines
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.algorithms.pocs import pocs, published_pocs
from ksteer_gadgets.algorithms.pocs.published import DEFAULT_PROJECTIONS
from ksteer_gadgets.algorithms.wiener import wiener
from ksteer_sequences.phantoms import band_limited, finer, head_slice

SIZE = 128
PERCENTS, GRATING_PERCENTS = (10, 20, 30, 40), (10, 15, 20, 30)
QUALITY_FACTORS = (0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
SEPARATOR_ROWS = np.arange(108, 149, 4)
LINEAR, FROM_DATA, FROM_LINEAR, DEFAULT = "linear", "POCS", "linear + POCS", "ksteer's default"
SIGNED = tuple(name for name in DEFAULT_PROJECTIONS if name != "non-negative")

Row = tuple[str, str, str, str]


def _listed(values: np.ndarray, digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def _stripes(seed: int) -> np.ndarray:
    """Along y, each patch's covariance is a sinusoid under a Hann window (section 3.2)."""
    rng, pattern, lags = np.random.default_rng(seed), np.zeros((SIZE, SIZE)), np.arange(-16, 17)
    for top, left, cycles_per_px in ((24, 30, 0.3), (30, 62, 0.42), (58, 44, 0.36)):
        kernel = np.cos(2 * np.pi * cycles_per_px * lags) * np.hanning(len(lags))
        for column in range(left, left + 24, 8):
            profile = np.convolve(rng.standard_normal(32 + len(lags) - 1), kernel, "valid")
            pattern[top : top + 32, column : column + 8] += profile[:, None]
    return pattern / pattern.std()


class _Experiment:
    def __init__(self, truth: np.ndarray, reference: np.ndarray, noise_std: float) -> None:
        self.noise_std = noise_std
        self.kspace, self.reference = (
            to_kspace(image)[None] + noise((1, *truth.shape), noise_std, seed)
            for seed, image in enumerate((truth, reference))
        )

    def mask(self, percent: int) -> np.ndarray:
        rows = self.kspace.shape[1]
        request = LineRequest.within(rows, round(rows * percent / 100), 4, method="eq12")
        return np.isin(np.arange(rows), plan_lines(LineStatistics.from_kspace(self.reference, 8), request))

    def restore(
        self, method: str, percent: int, quality_factor: float = 1.0, relax: bool = True
    ) -> np.ndarray:
        mask = self.mask(percent)
        if method == LINEAR:
            return wiener(self.kspace, mask, self.reference, noise_std=self.noise_std).real
        if method == DEFAULT:
            return pocs(self.kspace, mask, noise_std=self.noise_std).real
        return published_pocs(
            self.kspace,
            mask,
            noise_std=self.noise_std,
            reference=self.reference,
            projections=SIGNED,
            wiener_start=method == FROM_LINEAR,
            quality_factor=quality_factor,
            relax=relax,
        ).real


def _simulation(figure_4a: Axes, figure_4b: Axes, figure_5: Axes) -> list[Row]:
    head = head_slice((SIZE, SIZE))
    brain, other_contrast = head / head.std(), head**0.6 / np.std(head**0.6)
    truth = brain + _stripes(0)
    experiment = _Experiment(truth, other_contrast + _stripes(1), 1 / 5)

    def distance(image: np.ndarray, other: np.ndarray = truth) -> float:
        return float(np.linalg.norm(image - other))

    errors, ratios = {}, {}
    for method in (LINEAR, FROM_DATA, FROM_LINEAR, DEFAULT):
        images = [experiment.restore(method, percent) for percent in PERCENTS]
        errors[method] = np.array([distance(image) for image in images]) / np.linalg.norm(truth)
        ratios[method] = np.array([distance(image) / distance(image, brain) for image in images])
        figure_4a.plot(PERCENTS, errors[method], ".-", label=method)
        figure_4b.plot(PERCENTS, ratios[method], ".-", label=method)
    figure_4a.set(title="Fig. 4a: relative error", xlabel="% of lines")
    figure_4b.set(title="Fig. 4b: error ratio of Eq. 37", xlabel="% of lines")

    fixed, relaxed = (
        np.array([distance(experiment.restore(FROM_DATA, 20, factor, relax)) for factor in QUALITY_FACTORS])
        / np.linalg.norm(truth)
        for relax in (False, True)
    )
    figure_5.plot(QUALITY_FACTORS, fixed, ".-", color="C1", label="POCS, fixed thresholds")
    figure_5.plot(QUALITY_FACTORS, relaxed, ".--", color="C1", label="POCS, relaxed (section 5.2)")
    figure_5.set(title="Fig. 5: relative error at 20%", xlabel="quality factor")
    effects = fixed / fixed[QUALITY_FACTORS.index(1.0)] - 1
    return [
        (
            "Fig. 4",
            "Both error measures fall steadily from 10% to 40% of the lines",
            f"POCS: error {_listed(errors[FROM_DATA])}; ratio {_listed(ratios[FROM_DATA])}",
            verdict(*np.ravel(np.diff([errors[FROM_DATA], ratios[FROM_DATA]]) < 0)),
        ),
        (
            "Fig. 4",
            "POCS beats the linear extrapolator",
            f"linear: error {_listed(errors[LINEAR])}",
            verdict(*(errors[FROM_DATA] < errors[LINEAR])),
        ),
        (
            "Fig. 4",
            "POCS started from the linear estimate is better still",
            f"error {_listed(errors[FROM_LINEAR], 3)} against {_listed(errors[FROM_DATA], 3)}",
            verdict(*(errors[FROM_LINEAR] < 0.99 * errors[FROM_DATA])),
        ),
        (
            "Fig. 5",
            "Thresholds that are 25% off have little effect",
            f"the error changes by {effects[1]:+.0%} at 0.75 and {effects[3]:+.0%} at 1.25",
            verdict(*(effects[[1, 3]] < 0.1)),
        ),
        (
            "Fig. 5",
            "Too lax is safer than too strict",
            f"{effects[0]:+.0%} at 0.5 against {effects[-1]:+.0%} at 2",
            verdict(*(effects[[3, 5]] < effects[[1, 0]])),
        ),
    ]


def _bowl(shift_px: int, separator_level: float) -> np.ndarray:
    y, x = np.indices(finer((256, 64))) * 256 / finer((256, 64))[0]
    water = (np.hypot((y - 128) / 100, (x - 32) / 26) < 1).astype(float)
    water[np.isin(np.floor(y + 0.5), SEPARATOR_ROWS + shift_px) & (x >= 18) & (x < 46)] = separator_level
    return band_limited(water, (256, 64)).real


def _grating(figure_8: Axes) -> list[Row]:
    truth = _bowl(0, 0.0)
    experiment = _Experiment(truth, _bowl(2, 0.3), float(truth.std()) / 9.4)
    rows, counts = np.arange(SEPARATOR_ROWS[0] - 12, SEPARATOR_ROWS[-1] + 13), []
    for level, percent in enumerate(GRATING_PERCENTS):
        profile = experiment.restore(FROM_DATA, percent)[rows, 28:36].mean(axis=1)
        is_dip = (profile < np.roll(profile, 1)) & (profile < np.roll(profile, -1)) & (profile < 0.65)
        on_separator = np.isin(rows, SEPARATOR_ROWS)
        counts.append((int(np.sum(is_dip & on_separator)), int(np.sum(is_dip & ~on_separator))))
        figure_8.plot(rows, truth[rows, 32] + 1.6 * level, color="0.8")
        figure_8.plot(rows, profile + 1.6 * level, color="C1")
    figure_8.set(title="Fig. 8: across the grating (grey: truth)", xlabel="row")
    figure_8.set_yticks(1.6 * np.arange(4) + 0.5, [f"{percent}%" for percent in GRATING_PERCENTS])
    found, false = np.transpose(counts)
    return [
        (
            "Fig. 8",
            "The grating's peaks can be located from 15% of the lines, and roughly from 10%",
            f"of {len(SEPARATOR_ROWS)} separators, {_listed(found, 0)} found on their row "
            f"at 10, 15, 20 and 30%, with {_listed(false, 0)} false ones",
            verdict(*(len(SEPARATOR_ROWS) - found + false <= [2, 0, 0, 0])),
        )
    ]


def reproduce(folder: Path) -> list[Row]:
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    figure_4a, figure_4b, figure_5, figure_8 = figure.subplots(2, 2).flat
    rows = _simulation(figure_4a, figure_4b, figure_5) + _grating(figure_8)
    figure_4a.legend(fontsize=8)
    figure_5.legend(fontsize=8)
    figure.savefig(folder / "boiman.png", dpi=90)
    return rows
