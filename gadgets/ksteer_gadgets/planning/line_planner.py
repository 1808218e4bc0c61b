"""The gadget that plans Cartesian lines."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.planners.line_planning import (
    LINE_METHODS,
    LineRequest,
    Pattern,
    peak_lines,
    plan_lines,
)
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.line_scout import ScoutGrid, crosses_rows, forwards, lines_strip
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.planner import Planner
from ksteer_gadgets.settings import setting

_EXPECTED_CHANGE = 0.01
"""Share of a line's power that is taken to change between frames, whatever has been seen so far."""
_NEW_PEAK = 3
"""One more column of a scout hardly ever raises a line's power by this factor, unless it holds a pattern."""


class _Draft(NamedTuple):
    """Lines planned while the scout's last readout plays, so that the sequence need not wait for them."""

    lines: np.ndarray
    samples: int
    most_power: np.ndarray

    def holds_for(self, statistics: LineStatistics) -> bool:
        return statistics.samples == self.samples and bool((statistics.power <= self.most_power).all())


@dataclass
class _Slice:
    statistics: LineStatistics | None = None
    is_raw: bool = False
    """The statistics are in the units of this scan's samples, so that its noise level applies."""
    coils: int = 1
    scout: ScoutGrid | None = None
    draft: _Draft | None = None
    first_frame: dict[int, np.ndarray] = field(default_factory=dict)
    gathering: LineStatistics | None = None
    """Of a first frame that no scout came before."""
    frame_power: dict[int, float] = field(default_factory=dict)


class PlanLines(Planner):
    """Picks the lines to acquire from a scout, a reference, a known pattern or the frames so far."""

    line_count: int | None = setting(None, "Lines per frame; auto: a quarter.", minimum=1, maximum=4096)
    calibration_lines: int | None = setting(
        None, "Central lines that every plan holds; auto: from the count.", minimum=0, maximum=4096
    )
    line_method: str = setting(
        "spread",
        "spread: peaks in full, the rest by density; eq12: Boiman's Eq. 12; anneal: annealing on Eq. 9 "
        "from there; central and random: fixed patterns.",
        choices=LINE_METHODS,
    )
    plan_coils: int | None = setting(
        None, "Coils that spread plans for; auto: the scan's, or else the reference's.", minimum=1
    )
    high_enhance: float = setting(1.0, "Extra weight λ on fine detail (Eq. 2).", minimum=0, maximum=1e4)
    covariance_reach: int = setting(
        8, "Lines further apart than this count as uncorrelated (eq12, anneal).", minimum=0, maximum=256
    )
    pattern_period_px: float | None = setting(
        None, "Period of stripes known beforehand; the first plan then needs no scout.", minimum=2
    )
    pattern_orientation_deg: float = setting(90.0, "Direction across those stripes, from +x towards +y.")
    pattern_bandwidth: float = setting(
        0.02, "Width of their spectral peak, in cycles per pixel.", minimum=0, maximum=1
    )
    t2star_ms: float | None = setting(
        None, "Order the lines of an echo train for this T2* (eq12, anneal); auto: no decay.", minimum=0.01
    )
    echo_spacing_ms: float = setting(1.0, "Time between the lines of that train.", minimum=0.001)
    anneal_steps: int = setting(500, "Swaps that annealing tries.", minimum=1, maximum=1e6)
    anneal_deadline_ms: float = setting(
        500.0, "Annealing returns its best plan after this long.", minimum=0, maximum=60000
    )
    plan_seed: int = setting(0, "Seed for annealing and for random lines.", minimum=0)

    def start(self) -> None:
        super().start()
        encoding = self.scan.header.encodings[0]
        self._rows, self._columns = self.grid[0]
        limit = encoding.limits.get("kspace_encoding_step_1")
        self.row_offset = self._rows // 2 - limit.center if limit and limit.center else 0
        self._reach = self.covariance_reach if self.line_method in ("eq12", "anneal") else 0
        channels = self.scan.header.fields.get("acquisitionSystemInformation/receiverChannels", "")
        coils = (
            len(self.scan.header.coil_labels)
            or (int(channels) if channels.isdecimal() and len(channels) < 5 else 0)
            or 1
        )
        self._slices: dict[int, _Slice] = defaultdict(lambda: _Slice(coils=coils))
        if not self._rows or not self._columns:
            self.stand_aside("the header gives no matrix size")
            return
        self._request = self._make_request()
        # Warm up now: the first call is slow, and would delay the first plan.
        plan_lines(LineStatistics.typical(self._rows, self._reach), self._request.rehearsal())
        references = self.reference_kspace()
        self.scan.reference_kspace.update(references)
        for slice_index, kspace in references.items():
            statistics = self._slices[slice_index].statistics = LineStatistics.from_kspace(
                kspace, self._reach
            )
            # A magnitude image has no phase, so it says nothing about conjugate symmetry.
            statistics.realness = statistics.realness if self.reference_has_phase else None
            self._slices[slice_index].coils = len(self.scan.header.coil_labels) or len(kspace)
        if references or self.pattern_period_px:
            self.plan_ahead()

    def _make_request(self) -> LineRequest:
        period_px = self.pattern_period_px
        return LineRequest.within(
            self._rows,
            self.line_count,
            self.calibration_lines,
            method=self.line_method,
            high_enhance=self.high_enhance,
            pattern=Pattern(period_px, self.pattern_orientation_deg, self.pattern_bandwidth)
            if period_px
            else None,
            decay_per_line=self.echo_spacing_ms / self.t2star_ms if self.t2star_ms else 0,
            anneal_steps=self.anneal_steps,
            anneal_limit_s=self.anneal_deadline_ms * 1e-3,
            seed=self.plan_seed,
        )

    def begin_scout(self, slice_index: int, frame: int) -> None:
        self._request.anticipate(self._rows, frame)
        grid = ScoutGrid((self._rows, self._columns), self.scan.header.encodings[0].encoded.matrix[2])
        self._slices[slice_index] = _Slice(LineStatistics.empty(self._rows, self._reach), True, scout=grid)

    def take_scout(self, readout: Readout) -> None:
        state = self._slices[readout.head.idx.slice]
        assert state.statistics and state.scout
        state.coils = len(readout.data)
        if not crosses_rows(readout):
            if (row := self._row(readout)) is not None:
                self._add_line(state.statistics, state.scout.lines, row, readout)
        elif (column := state.scout.add_column(readout)) is not None:
            state.statistics.add_columns(column)
            if self.line_method == "spread" and state.scout.is_one_short:
                counters = readout.head.idx
                lines = self._plan(counters.slice, counters.repetition)
                state.draft = _Draft(
                    lines, state.statistics.samples + len(column), _NEW_PEAK * state.statistics.power
                )
        else:
            self.scan.warn("a scout was ignored: it must run along kx or ky, in cycles per pixel")

    def share_scout(self, slice_index: int) -> None:
        state = self._slices[slice_index]
        if state.scout and (kspace := state.scout.kspace()) is not None:
            self.scan.reference_kspace[slice_index] = kspace
        state.scout = None

    def _row(self, readout: Readout) -> int | None:
        row = readout.head.idx.kspace_encode_step_1 + self.row_offset
        return row if 0 <= row < self._rows else None

    @staticmethod
    def _add_line(
        statistics: LineStatistics, lines: dict[int, np.ndarray], row: int, readout: Readout
    ) -> None:
        if readout.data.shape == next(iter(lines.values()), readout.data).shape:
            lines[row] = forwards(readout)
            statistics.add_line(row, lines)

    def begin_frame(self, slice_index: int) -> None:
        state = self._slices[slice_index]
        state.frame_power = {}
        if state.statistics is None:
            state.gathering, state.first_frame = LineStatistics.empty(self._rows, self._reach), {}

    def take_imaging(self, readout: Readout, plan: Plan | None) -> bool:
        state, row = self._slices[readout.head.idx.slice], self._row(readout)
        if row is None or readout.head.idx.kspace_encode_step_2 or crosses_rows(readout):
            return False
        state.coils = len(readout.data)
        if state.gathering is not None:
            self._add_line(state.gathering, state.first_frame, row, readout)
        power = float(np.vdot(readout.data, readout.data).real)
        first = None if state.gathering else state.first_frame.get(row)
        if first is not None and first.shape == readout.data.shape:
            change = forwards(readout) - first
            power = float(np.vdot(change, change).real) + _EXPECTED_CHANGE * power
        state.frame_power[row] = power
        seen = state.frame_power.keys()
        return len(seen) == self._rows or bool(
            plan and len(seen) == len(plan) and seen == set(plan.lines or ())
        )

    def end_frame(self, slice_index: int) -> bool:
        state = self._slices[slice_index]
        if not state.frame_power:
            return False
        if state.gathering is not None:
            state.statistics, state.gathering, state.is_raw = state.gathering, None, True
            state.statistics.look_at(lines_strip(state.first_frame, self._rows))
            if self.replan != "follow-change" or len(state.first_frame) < self._rows:
                state.first_frame = {}
        elif state.statistics is not None and self.replan.startswith("follow"):
            rows = np.array(sorted(state.frame_power))
            power = np.array([state.frame_power[row] for row in rows.tolist()])
            state.statistics, state.is_raw = state.statistics.completed().updated(rows, power), False
        return True

    def coil_count(self, slice_index: int) -> int:
        return self.plan_coils or self._slices[slice_index].coils

    def peaks(self, slice_index: int) -> list[int]:
        statistics = self._slices[slice_index].statistics
        is_known = statistics is not None or self.pattern_period_px
        return (
            peak_lines(statistics or LineStatistics.typical(self._rows, 0), self._request).tolist()
            if is_known
            else []
        )

    def choose(self, slice_index: int, frame: int, part: int) -> dict[str, Any]:
        state = self._slices[slice_index]
        draft, state.draft = state.draft, None
        holds = draft and state.statistics and draft.holds_for(state.statistics)
        lines = draft.lines if draft and holds else self._plan(slice_index, frame)
        return {"lines": lines, "matrix": self._rows, "method": self.line_method}

    def _plan(self, slice_index: int, frame: int) -> np.ndarray:
        state = self._slices[slice_index]
        needs_phase = self.line_method == "spread"
        if needs_phase and state.scout and state.statistics and (strip := state.scout.strip()) is not None:
            state.statistics.look_at(strip)
        statistics = state.statistics or LineStatistics.typical(self._rows, self._reach)
        noise_std = self.scan.noise_std if state.is_raw else None
        return plan_lines(
            statistics,
            self._request,
            coils=self.coil_count(slice_index),
            noise=noise_std**2 * statistics.samples if noise_std else None,
            frame=0 if self.replan == "hold" else frame,
        )
