"""Ye, Tak, Han and Park (2007), PR-FOCUSS.

A Shepp-Logan phantom, drawn four times finer than the 256 x 256 matrix, is sampled on spokes over 180°. The
truth is its fully sampled Cartesian image. PR-FOCUSS runs as published (p = 0.5, 20
reweightings of 5 conjugate gradient steps) and CG alone for 100 steps. MSE is the paper's Eq. 27, with no
fitted gain. Projections are computed in k-space, so back-projection has no interpolation error. Fig. 12
shrinks the phantom in a 128 x 128 matrix with half the spokes. Fig. 13 adds complex noise to 45 spokes;
the paper does not state its level, and ours is 15% of the brightest pixel in each sample.
"""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.cases import sample_finer, spokes
from benchmarks.papers.verdicts import verdict
from ksteer_gadgets.algorithms.focuss.published import reweight_pixels
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients
from ksteer_sequences.phantoms import band_limited, finer, shepp_logan

Row = tuple[str, str, str, str]

REWEIGHTINGS, INNER_STEPS = 20, 5
NOISE_STD = 0.15
LAMBDAS = (0.0, 0.03, 0.3, 3.0)


class RadialScan:
    def __init__(self, phantom: np.ndarray, size: int, spoke_count: int, noise_std: float = 0.0) -> None:
        truth = band_limited(phantom, (size, size)).real
        trajectory = spokes(np.pi * np.arange(spoke_count) / spoke_count, size)
        nufft = Nufft(trajectory, truth.shape)
        noise = np.random.default_rng(0).standard_normal(trajectory.shape) @ (1, 1j) / np.sqrt(2)
        samples = sample_finer(phantom, trajectory, truth.shape) + noise_std * noise
        self.truth, self._back_projection = truth, nufft.adjoint(samples)
        self._normal = nufft.normal
        self.fbp = grid(samples[None], trajectory, truth.shape)[0]

    def focuss(self, regularisation: float = 0.0, inner_steps: int = INNER_STEPS) -> Iterator[np.ndarray]:
        steps = reweight_pixels(
            self._normal, self._back_projection, regularisation=regularisation, inner_iterations=inner_steps
        )
        return islice(steps, REWEIGHTINGS)

    def cg(self) -> Iterator[np.ndarray]:
        steps = conjugate_gradients(self._normal, self._back_projection)
        return islice(steps, INNER_STEPS - 1, REWEIGHTINGS * INNER_STEPS, INNER_STEPS)

    def mse(self, image: np.ndarray, region: np.ndarray | bool = True) -> float:
        return float((np.square(np.abs(image - self.truth)) * region).sum() / np.square(self.truth).sum())


def _inside(phantom: np.ndarray) -> np.ndarray:
    """Everything within the skull, the empty ventricles too."""
    filled = phantom > 0.05
    return np.maximum.accumulate(filled, axis=1) & np.maximum.accumulate(filled[:, ::-1], axis=1)[:, ::-1]


def _figure_7(panels: np.ndarray) -> Iterator[Row]:
    phantom, inside = shepp_logan(finer((256, 256))), _inside(shepp_logan())
    for axes, spoke_count in zip(panels, (90, 45), strict=True):
        scan = RadialScan(phantom, 256, spoke_count)
        methods = {"PR-FOCUSS": scan.focuss(), "CG alone": scan.cg(), "FBP": [scan.fbp] * REWEIGHTINGS}
        curves = {
            name: np.array([(scan.mse(image, inside), scan.mse(image, ~inside)) for image in images])
            for name, images in methods.items()
        }
        for colour, (name, curve) in enumerate(curves.items()):
            axes.semilogy(np.arange(len(curve)) + 1, curve[:, 0], f"C{colour}", label=name)
            axes.semilogy(np.arange(len(curve)) + 1, curve[:, 1], f"C{colour}:")
        axes.set(title=f"Fig. 7: {spoke_count} views (dotted: outside)", xlabel="iteration", ylabel="MSE")
        axes.legend()
        focuss, cg, fbp = (curve[-1] for curve in curves.values())
        yield (
            "7",
            f"With {spoke_count} views PR-FOCUSS has the least error, inside the object and outside it",
            f"MSE inside {focuss[0]:.3f} (CG {cg[0]:.3f}, FBP {fbp[0]:.3f}); "
            f"outside {focuss[1]:.1e} (CG {cg[1]:.3f}, FBP {fbp[1]:.3f})",
            verdict(*(focuss < np.minimum(cg, fbp))),
        )
    gains = [1 - curves[name][-1, 0] / curves[name][9, 0] for name in ("PR-FOCUSS", "CG alone")]
    yield (
        "7",
        "PR-FOCUSS keeps improving with each iteration, while CG alone saturates",
        f"From iteration 10 to 20 at 45 views, MSE inside changes by {-gains[0]:+.0%} (CG {-gains[1]:+.0%})",
        verdict((np.diff(curves["PR-FOCUSS"][:, 0]) < 0).all(), gains[1] < 0.05),
    )


def _figure_12(axes: Axes) -> Iterator[Row]:
    phantoms = [
        resize_centred(shepp_logan(finer((size, size))), finer((128, 128))) for size in range(32, 129, 16)
    ]
    support_percent = [100 * (phantom > 0.05).mean() for phantom in phantoms]
    for spoke_count, style in ((45, "-"), (22, "--")):
        scans = [RadialScan(phantom, 128, spoke_count) for phantom in phantoms]
        focuss = np.array([scan.mse(list(scan.focuss())[-1]) for scan in scans])
        fbp = np.array([scan.mse(scan.fbp) for scan in scans])
        axes.semilogy(support_percent, focuss, f"C0.{style}", label=f"PR-FOCUSS, {spoke_count} views")
        axes.semilogy(support_percent, fbp, f"C2.{style}", label=f"FBP, {spoke_count} views")
        correlation = np.corrcoef(support_percent, focuss)[0, 1]
        yield (
            "12",
            f"PR-FOCUSS degrades linearly as the support grows, and stays below FBP ({spoke_count} views)",
            f"MSE {focuss[0]:.3f} to {focuss[-1]:.3f} "
            f"for {support_percent[0]:.0f}% to {support_percent[-1]:.0f}% "
            f"support, correlation {correlation:.2f}; FBP {fbp[0]:.3f} to {fbp[-1]:.3f}",
            verdict(correlation > 0.9, (focuss < fbp).all()),
        )
    axes.set(title="Fig. 12: size of the object", xlabel="non-zero support (%)", ylabel="MSE")
    axes.legend()


def _figure_13(axes: Axes) -> Iterator[Row]:
    scan = RadialScan(shepp_logan(finer((256, 256))), 256, 45, NOISE_STD)
    for inner_steps, style in ((INNER_STEPS, "-"), (20, "--")):
        curves = [[scan.mse(image) for image in scan.focuss(value, inner_steps)] for value in LAMBDAS]
        for colour, (value, curve) in enumerate(zip(LAMBDAS, curves, strict=True)):
            label = f"λ = {value:g}" if inner_steps == INNER_STEPS else None
            axes.semilogy(np.arange(len(curve)) + 1, curve, f"C{colour}{style}", label=label)
        best = 1 + int(np.argmin([curve[-1] for curve in curves[1:]]))
        yield (
            "13",
            f"With noise, λ = 0 diverges and a positive λ steadies the iteration ({inner_steps} inner steps)",
            f"λ = 0: least MSE {min(curves[0]):.3f}, last {curves[0][-1]:.3f}; "
            f"λ = {LAMBDAS[best]:g}: last {curves[best][-1]:.3f}",
            verdict(curves[0][-1] > 1.1 * min(curves[0]), curves[best][-1] < 0.95 * curves[0][-1]),
        )
    axes.set(title="Fig. 13: noise (dashed: 20 inner steps)", xlabel="iteration", ylabel="MSE")
    axes.legend()


def reproduce(folder: Path) -> list[Row]:
    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    rows = [*_figure_7(panels[:2]), *_figure_12(panels[2]), *_figure_13(panels[3])]
    figure.savefig(folder / "ye.png", dpi=90)
    return rows
