import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.planners.realness import realness
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding, Header, Limit, Space
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.angle_planner import PlanAngles
from ksteer_gadgets.planning.carriers import carried_plan
from ksteer_gadgets.planning.line_planner import PlanLines
from ksteer_gadgets.planning.line_scout import ScoutGrid
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout, ring_scout
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject, grating, stripe_patch
from tests.support import random_complex

SIZE = 100
SHAPE = (SIZE, SIZE)
PROTOCOL = Protocol(rows=SIZE, columns=SIZE, dummy_shots=0)
HEAD = head_slice(SHAPE)
STRIPED = HEAD + 0.3 * stripe_patch(SHAPE, 1 / 0.3, 90)
STRIPE_LINES = {19, 20, 21, 79, 80, 81}


class Bench:
    """A started planner, and all that it has sent."""

    def __init__(self, planner, limits=None, size=SIZE, **settings):
        space = Space((1, size, size), (5, 256, 256))
        encoding = Encoding(encoded=space, recon=space, limits=limits or {})
        self.plans, self.sent, self.texts = [], [], []
        self.scan = Scan(
            Header(encodings=[encoding], measurement_id="id"),
            report=self.texts.append,
            publish_plan=self.plans.append,
            send_now=self.sent.append,
        )
        self.planner = planner(scan=self.scan, **settings)
        self.planner.start()

    def feed(self, readouts):
        return [passed for readout in readouts for passed in self.planner.process(readout)]


def played(image, sequence):
    subject = Subject(image[None], Physics(coils=3, noise=0.002, t1_ms=0))
    return Simulator(subject, PROTOCOL).play(sequence).readouts


def lines_of(image, lines, frame=0, last=flags.LAST_IN_SLICE, each=0, **fields):
    kspace = to_kspace(image)[None]
    marks = [each] * (len(lines) - 1) + [each | last]
    return [
        Readout.from_array(kspace[:, line], kspace_encode_step_1=line, repetition=frame, flags=mark, **fields)
        for line, mark in zip(lines, marks, strict=True)
    ]


@pytest.mark.parametrize("method", ["spread", "eq12", "anneal"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_column_scout_finds_stripes_and_the_plan_leaves_with_its_last_readout(method, scale):
    bench = Bench(PlanLines, line_method=method, line_count=22, anneal_steps=200)
    scout = [readout.replace(readout.data * scale) for readout in played(STRIPED, column_scout(PROTOCOL))]
    assert not bench.feed(scout[:-1]) and not bench.plans
    assert not bench.feed(scout[-1:])
    (plan,) = bench.plans
    assert (len(plan), plan.scan, plan.frame, plan.matrix, plan.method) == (22, "id", 0, SIZE, method)
    assert {20, 80} <= set(plan.lines) and not bench.sent
    bench.feed(lines_of(STRIPED, plan.lines[:1], last=0))
    shared = bench.scan.reference_kspace[0]
    assert shared.shape == (3, *SHAPE) and np.flatnonzero(shared.any(axis=(0, 1))).tolist() == list(
        range(46, 54)
    )


def test_a_low_resolution_scout_of_lines_still_plans_the_whole_matrix():
    bench = Bench(PlanLines, line_count=40)
    bench.feed(lines_of(HEAD, range(42, 58), each=flags.RT_FEEDBACK))
    assert len(bench.plans[0]) == 40 and np.ptp(bench.plans[0].lines) > 40
    bench.feed(lines_of(HEAD, [50], last=0))
    assert np.allclose(bench.scan.reference_kspace[0][0, 42:58], to_kspace(HEAD)[42:58], atol=1e-5)


@pytest.mark.parametrize("last", [flags.LAST_IN_SLICE, 0])
def test_a_full_first_frame_passes_through_and_plans_the_second(last):
    bench, readouts = Bench(PlanLines), lines_of(STRIPED, range(SIZE), last=last)
    assert [id(readout) for readout in bench.feed(readouts)] == [id(readout) for readout in readouts]
    assert [plan.frame for plan in bench.plans] == [1] and set(bench.plans[0].lines) >= STRIPE_LINES
    bench.feed(lines_of(STRIPED, bench.plans[0].lines, 1, last))
    assert [plan.frame for plan in bench.plans] == [1, 2]


def run_series(bench, images_by_slice, frames):
    """Frame 0 shows the plain head in full; the later ones follow the plans."""
    for frame in range(frames):
        for index, image in enumerate(images_by_slice):
            own = [plan for plan in bench.plans if plan.slice == index]
            bench.feed(
                lines_of(
                    image if frame else HEAD, own[-1].lines if frame else range(SIZE), frame, slice=index
                )
            )
    return [
        [set(plan.lines) for plan in bench.plans if plan.slice == index]
        for index in range(len(images_by_slice))
    ]


@pytest.mark.parametrize("method", ["spread", "eq12"])
@pytest.mark.parametrize("replan", ["follow", "follow-change"])
def test_stripes_that_appear_in_one_slice_are_followed_there_only(method, replan):
    plain, striped = run_series(Bench(PlanLines, line_method=method, replan=replan), [HEAD, STRIPED], 24)
    assert len(plain) == len(striped) > 4
    assert all({20, 80} <= lines for lines in striped[-4:])
    assert not all(lines & {20, 80} for lines in plain[-4:])


def test_vary_moves_the_lines_without_following_and_hold_plans_once():
    plain, striped = run_series(Bench(PlanLines, replan="vary"), [HEAD, STRIPED], 6)
    assert plain == striped and len(set.union(*plain)) > 1.5 * len(plain[0])
    bench = Bench(PlanLines, replan="hold")
    run_series(bench, [HEAD], 4)
    assert [(plan.frame, plan.hold) for plan in bench.plans] == [(1, True)]


def test_a_reference_of_another_resolution_plans_every_slice_before_any_readout(tmp_path):
    shape = (150, 140)
    np.save(
        tmp_path / "reference.npy", [head_slice(shape) + 0.3 * stripe_patch(shape, 5, 90), head_slice(shape)]
    )
    bench = Bench(PlanLines, {"slice": Limit(0, 1)}, plan_reference=str(tmp_path / "reference.npy"))
    assert [(plan.slice, set(plan.lines) >= STRIPE_LINES) for plan in bench.plans] == [(0, True), (1, False)]
    assert bench.scan.reference_kspace[1].shape == (1, *SHAPE)
    assert not bench.feed(played(HEAD, column_scout(PROTOCOL))) and len(bench.plans) == 2


def test_decay_changes_only_the_order_and_a_carrier_repeats_the_plan():
    steady = Bench(PlanLines, line_method="eq12", pattern_period_px=4)
    decaying = Bench(
        PlanLines, line_method="eq12", pattern_period_px=4, t2star_ms=10, plan_carrier="waveform"
    )
    assert sorted(decaying.plans[0].lines) == steady.plans[0].lines != decaying.plans[0].lines
    assert [carried_plan(message) for message in decaying.sent] == decaying.plans


def test_more_coils_send_the_lines_further_out():
    one, many = (Bench(PlanLines, plan_coils=coils) for coils in (1, 8))
    for bench in (one, many):
        bench.feed(lines_of(HEAD, range(SIZE)))
    assert np.std(many.plans[0].lines) > 1.2 * np.std(one.plans[0].lines)


def test_impossible_requests_are_refused_at_the_start():
    for settings, cause in (
        ({"line_count": 101}, "101 lines"),
        ({"line_count": 8, "calibration_lines": 9}, "9 calib"),
    ):
        with pytest.raises(KsteerError, match=cause):
            Bench(PlanLines, **settings)


def share_near(plan, angle_deg):
    return np.mean(np.abs((np.rad2deg(plan.angles) - angle_deg + 90) % 180 - 90) < 9)


def test_rings_steer_spokes_to_a_grating_and_later_frames_follow_it_as_it_turns():
    bench = Bench(PlanAngles, spoke_count=40)
    assert not bench.feed(played(0.2 * HEAD + grating(SHAPE, 6, 30), ring_scout(PROTOCOL)))
    assert len(bench.plans[0]) == 40 and share_near(bench.plans[0], 30) > 0.15 > share_near(
        bench.plans[0], 75
    )
    for _ in range(4):
        spokes = played(0.2 * HEAD + grating(SHAPE, 6, 75), build_sequence(bench.plans[-1], PROTOCOL))
        assert len(bench.feed(spokes)) == 40
    assert bench.plans[-1].frame == 4 and share_near(bench.plans[-1], 75) > 0.15 > share_near(
        bench.plans[-1], 30
    )


@pytest.mark.parametrize("method", ["placidi", "derivative"])
def test_published_rules_set_their_own_count_unless_capped(method):
    free, capped = (
        Bench(PlanAngles, angle_method=method),
        Bench(PlanAngles, angle_method=method, spoke_count=9),
    )
    for bench in (free, capped):
        bench.feed(played(HEAD, ring_scout(PROTOCOL)))
    assert len(capped.plans[0]) == 9 and set(capped.plans[0].angles) < set(free.plans[0].angles)
    assert free.plans[0].method == method


@pytest.mark.parametrize("planner", [PlanLines, PlanAngles])
@pytest.mark.parametrize("size", [0, 1, 5, 32])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_readouts_that_make_no_sense_never_stop_a_scan(planner, size):
    rng = np.random.default_rng(size)
    methods = (
        {"line_method": ["spread", "eq12"]}
        if planner is PlanLines
        else {"angle_method": ["density", "placidi", "entropy"]}
    )
    ((name, choices),) = methods.items()
    for method in choices:
        bench = Bench(planner, size=size, **{name: method})
        for trial in range(300):
            coils, samples, dimensions = rng.integers(1, 3), rng.choice([1, 2, 32]), rng.integers(0, 4)
            data = random_complex((coils, samples), trial) * rng.choice([0, 1, 1, 1e30, np.nan])
            trajectory = rng.uniform(-1, 1, (samples, dimensions)) * rng.choice([0, 0.5, 0.5, 1e9, np.nan])
            marks = int(rng.choice([0, flags.RT_FEEDBACK]) | rng.choice([0, 0, flags.LAST_IN_SLICE]))
            counters = {
                "kspace_encode_step_1": rng.integers(40),
                "repetition": trial // 5,
                "slice": trial % 2,
            }
            readout = Readout.from_array(data, trajectory, flags=marks, **counters)
            assert len(bench.feed([readout])) == (not marks & flags.RT_FEEDBACK)
        assert all(isinstance(plan, Plan) for plan in bench.plans) and bool(bench.plans) == bool(size)


@pytest.mark.parametrize("is_striped", [False, True])
def test_a_plan_drafted_before_the_last_scout_readout_gives_way_to_a_peak_in_it(is_striped):
    scout = played(HEAD, column_scout(PROTOCOL))
    rows = np.rint(scout[-1].trajectory[:, 1] * SIZE) + SIZE // 2
    scout[-1].data[:, np.isin(rows, (79, 80, 81))] += is_striped * np.abs(scout[-1].data).max()
    bench, short = Bench(PlanLines), Bench(PlanLines)
    bench.feed(scout)
    short.feed([*scout[:-2], scout[-2].replace(flags=scout[-1].head.flags)])
    assert (bench.plans[0].lines == short.plans[0].lines) != is_striped


@pytest.mark.parametrize("count", [7, 8])
def test_a_real_object_looks_real_with_or_without_the_scouts_last_column(count):
    grid = ScoutGrid(SHAPE, SIZE)
    for readout in played(np.roll(HEAD, 9, axis=-1), column_scout(PROTOCOL))[:count]:
        grid.add_column(readout)
    assert realness(grid.strip()) > 0.9
