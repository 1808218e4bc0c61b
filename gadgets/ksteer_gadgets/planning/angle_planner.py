"""The gadget that plans the angles of radial spokes."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.planners import published_angles as published
from ksteer_gadgets.algorithms.planners.angle_density import (
    DirectionProfile,
    default_spoke_count,
    spoke_energy,
    spread_angles,
    uniform_angles,
)
from ksteer_gadgets.algorithms.planners.ring_power import (
    PUBLISHED_RADII,
    Ring,
    coil_power,
    image_rings,
    measured_ring,
)
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.planner import Planner
from ksteer_gadgets.settings import setting

ANGLE_METHODS = ("density", "placidi", "derivative", "entropy", "uniform")
_DECIMALS = 6
_MOST_RINGS = 1024
_MOST_SPOKES = 2048


@dataclass
class _Slice:
    rings: list[Ring] = field(default_factory=list)
    profile: DirectionProfile = field(default_factory=DirectionProfile)
    angles_rad: list[float] = field(default_factory=list)
    """Of the current frame's spokes so far."""
    findings: list[float] = field(default_factory=list)
    """Each of those spokes' energy, or for the blind method its entropy."""


class PlanAngles(Planner):
    """Picks spoke angles from ring scouts, a reference or the frames so far."""

    spoke_count: int | None = setting(
        None,
        "Spokes per frame; auto: a quarter of the matrix, or as many as a published rule picks.",
        minimum=1,
        maximum=_MOST_SPOKES,
    )
    angle_method: str = setting(
        "density",
        "density: more spokes where there is more power, without gaps; placidi: maxima on the rings, as "
        "published; derivative: its variant; entropy: blind, step by step; uniform: fixed.",
        choices=ANGLE_METHODS,
    )

    def start(self) -> None:
        super().start()
        self._matrix = max(self.grid[0])
        self._count = self.spoke_count or default_spoke_count(self._matrix)
        self._slices: dict[int, _Slice] = defaultdict(_Slice)
        if not self._matrix:
            self.stand_aside("the header gives no matrix size")
            return
        # Warm up now: the first call is slow, and would delay the first plan.
        self._add_ring(rehearsal := _Slice(), measured_ring(1, np.arange(3.0), np.arange(3.0), self._matrix))
        spread_angles(rehearsal.profile, self._count)
        references = self.reference_kspace()
        radii = None if self.angle_method == "density" else PUBLISHED_RADII
        for slice_index, kspace in references.items():
            for ring in image_rings(to_image(kspace), radii):
                self._add_ring(self._slices[slice_index], ring)
        if references or self.angle_method == "entropy":
            self.plan_ahead()

    @property
    def grid(self) -> tuple[tuple[int, int], tuple[float, float]]:
        """The image's: a radial header's encoded space often counts samples and spokes instead."""
        matrix, fov_mm = self.scan.header.encodings[0].recon
        return (matrix[1:], fov_mm[1:]) if min(matrix[1:]) else super().grid

    def begin_scout(self, slice_index: int, frame: int) -> None:
        self._slices[slice_index] = _Slice()

    def take_scout(self, readout: Readout) -> None:
        if readout.trajectory.size and readout.trajectory.shape[1] > 1:
            kx, ky = readout.trajectory[:, 0], readout.trajectory[:, 1]
            radii = np.hypot(kx, ky)
            smallest, largest = 2 * float(radii.min()), 2 * float(radii.max())
            if 0 < largest / 2 < smallest and largest < 1.5:
                power = coil_power(readout.data)
                ring = measured_ring((smallest + largest) / 2, np.arctan2(ky, kx), power, self._matrix)
                self._add_ring(self._slices[readout.head.idx.slice], ring)
                return
        self.scan.warn("a scout was ignored: its trajectory must be a ring, in cycles per pixel")

    def _add_ring(self, state: _Slice, ring: Ring) -> None:
        if len(state.rings) < _MOST_RINGS and math.isfinite(ring.power.sum()):
            state.rings.append(ring)
            state.profile.add_ring(ring)

    def begin_frame(self, slice_index: int) -> None:
        self._slices[slice_index].angles_rad.clear()
        self._slices[slice_index].findings.clear()

    def take_imaging(self, readout: Readout, plan: Plan | None) -> bool:
        state, trajectory = self._slices[readout.head.idx.slice], readout.trajectory
        if not trajectory.size or trajectory.shape[1] < 2 or len(state.findings) >= _MOST_SPOKES:
            return False
        if readout.head.idx.contrast or readout.head.idx.kspace_encode_step_2:
            return False
        kx, ky = trajectory[-1, :2] - trajectory[0, :2]
        if self.angle_method == "entropy":
            finding = published.projection_entropy(readout.data)
        else:
            finding = spoke_energy(readout.data, np.hypot(trajectory[:, 0], trajectory[:, 1]))
        if np.isfinite(finding + kx + ky):
            state.angles_rad.append(float(np.arctan2(ky, kx)))
            state.findings.append(finding)
        if plan and self.angle_method == "entropy":
            return len(state.findings) == min(self._count, (plan.part + 1) * published.BLIND_STEP)
        return bool(plan and len(state.findings) == len(plan))

    def end_frame(self, slice_index: int) -> bool:
        state = self._slices[slice_index]
        if (
            state.findings
            and self.angle_method == "density"
            and (self.replan.startswith("follow") or not state.profile)
        ):
            state.profile.follow(np.array(state.angles_rad), np.array(state.findings))
        return bool(state.findings)

    def choose(self, slice_index: int, frame: int, part: int) -> dict[str, Any]:
        state, method, count = self._slices[slice_index], self.angle_method, self._count
        frame = 0 if self.replan == "hold" else frame
        extras = {}
        if method == "density":
            angles_rad = spread_angles(state.profile, count, frame)
        elif method == "entropy":
            done = part * published.BLIND_STEP
            step = min(published.BLIND_STEP, count - done)
            extras = {"more": done + step < count, "hold": False}
            if part:
                angles_rad = published.next_blind_angles(
                    np.array(state.angles_rad), np.array(state.findings), step
                )
            else:
                angles_rad = uniform_angles(step)
        elif method != "uniform" and state.rings:
            angles_rad = published.ring_maxima(
                state.rings, method == "derivative", self.spoke_count or _MOST_SPOKES
            )
        else:
            angles_rad = np.empty(0)
        if not len(angles_rad):
            method, angles_rad = "uniform", uniform_angles(count, frame)
        return {"angles": angles_rad.round(_DECIMALS), "method": method, **extras}
