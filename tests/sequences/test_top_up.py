"""The loop on a stock interpreter: a first scan, the scan that tops it up, and their joint image."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.fixed_patterns import fixed_plan
from ksteer_sequences.motion import AT_REST, Pose
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, write_sequence
from ksteer_sequences.pulseq.definitions import recorded_protocol
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_join import join_scans
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject
from tests import scans
from tests.scans import ksteer, replay_file

UNCORRECTED = ("--set", "correct_motion=false")
HEAD = head_slice((64, 64))
PROTOCOL = Protocol(rows=64, columns=64, navigators=True, dummy_shots=0, thickness_mm=3, flip_deg=20)


def written(path, plan, **changes):
    write_sequence(build_sequence(plan, replace(PROTOCOL, **changes)), path, report=lambda _: None)
    return path


def scanned(seq, poses=None, gain=1, seed=0, coils=4, **fields):
    """The raw data of a stock interpreter, samples alone, and the sequence."""
    subject = Subject(HEAD[None].astype(complex), Physics(t1_ms=0, seed=seed, coils=coils, noise=0.002))
    played = Simulator(subject, PROTOCOL).play(read_sequence(seq), lambda n: (poses or {}).get(n, AT_REST))
    bare = [Readout.from_array(gain * readout.data, **fields) for readout in played.readouts]
    return scans.write_hdf5(seq.with_suffix(f".{seed}.h5"), scans.header((8, 8)), bare), seq


@pytest.mark.parametrize("spokes", [False, True])
def test_two_scans_join_into_one_frame_although_their_phases_differ(tmp_path, spokes):
    plans = [
        Plan(angles=np.arange(start, 100, 2) * np.pi / 100) if spokes else Plan(lines=range(start, 64, 2))
        for start in (0, 1)
    ]
    raw, seq = scanned(written(tmp_path / "first.seq", plans[0]))
    second = scanned(written(tmp_path / "second.seq", plans[1]), gain=np.exp(2j))
    _, *readouts = join_scans(read_messages(raw), seq, read_messages(second[0]), second[1])
    segments = [readout.head.idx.segment for readout in readouts if readout.head.flags & flags.NAVIGATOR]
    assert segments == list(range(14 if spokes else 8))
    ends = [
        n for n, one in enumerate(readouts) if one.head.flags & (flags.FIRST_IN_SLICE | flags.LAST_IN_SLICE)
    ]
    assert ends == [1, len(readouts) - 1]
    outcome = replay_file(raw, "--seq", seq, "--join", *second)
    assert len(outcome.images) == 1 and outcome.error(HEAD) < (0.06 if spokes else 0.02)
    assert "WARNING" not in outcome.text


def test_scans_that_do_not_belong_together_are_refused(tmp_path):
    plan = Plan(lines=[31, 32, 33])
    raw, seq = scanned(written(tmp_path / "first.seq", plan))
    for second, cause in [
        (scanned(written(tmp_path / "a.seq", plan, te_ms=5)), "TE (ms) is [5.0"),
        (scanned(written(tmp_path / "b.seq", plan, thickness_mm=4)), "field of view"),
        (scanned(written(tmp_path / "c.seq", Plan(angles=[0, 1]))), "trajectory"),
        (scanned(seq, seed=1, position=(0, 0, 4)), "lies elsewhere"),
        (scanned(seq, seed=2, coils=2), "other coils"),
    ]:
        result = ksteer("replay", raw, "--seq", seq, "--join", *second, "-o", tmp_path / "out.h5")
        assert result.status == 1 and cause in result.text, result.text
    assert "as --seq" in ksteer("replay", raw, "--join", raw, seq, "-o", tmp_path / "out.h5").text
    assert "would replace" in ksteer("replay", raw, "--join", *second, "-o", second[0], "-f").text
    assert not (tmp_path / "out.h5").exists()


def topped_up(tmp_path, kind, first, *options):
    result = ksteer("plan", kind, "--top-up", *first, "--seq", tmp_path / "top-up.seq", *options)
    assert result.status == 0, result.text
    return Plan.from_json(next(line for line in result.text.splitlines() if line.startswith("{")))


@pytest.mark.parametrize("kind", ["lines", "angles"])
def test_a_spoiled_shot_is_planned_again_and_replaced(tmp_path, kind):
    order = np.arange(64) * 25 % 64
    plan = Plan(lines=order) if kind == "lines" else Plan(angles=order * np.pi / 64)
    seq = written(tmp_path / "first.seq", plan, max_slew_t_per_m_s=50)
    still, first = scanned(seq, seed=2), scanned(seq, {3: Pose(2, 1, 1)})
    again = topped_up(tmp_path, kind, first, *UNCORRECTED)
    assert (again.lines or np.mod(again.angles, np.pi)) == pytest.approx(
        (plan.lines or plan.angles)[24:32], abs=1e-4
    )
    second = scanned(tmp_path / "top-up.seq", seed=1, gain=1j)
    assert recorded_protocol(read_sequence(second[1])) == recorded_protocol(read_sequence(seq))
    joined, spoiled = (
        replay_file(first[0], "--seq", seq, "--join", *second),
        replay_file(first[0], "--seq", seq, *UNCORRECTED),
    )
    best = replay_file(still[0], "--seq", seq).error(HEAD)
    assert joined.error(HEAD) < 1.1 * best < 0.7 * spoiled.error(HEAD) and "WARNING" not in joined.text

    result = ksteer("plan", kind, "--top-up", *still, "--seq", tmp_path / "none.seq")
    assert result.status == 0 and "needs no top-up" in result.text and not (tmp_path / "none.seq").exists()


def test_lines_are_added_until_a_target_error_is_met(tmp_path):
    lines = fixed_plan((64, 64), False, 24)
    raw, seq = scanned(written(tmp_path / "first.seq", lines))
    more = topped_up(tmp_path, "lines", (raw, seq), "--set", "target_error=0.03")
    assert set(more.lines).isdisjoint(lines.lines) and len(more) < 30
    joined = replay_file(raw, "--seq", seq, "--join", *scanned(tmp_path / "top-up.seq", seed=1))
    assert joined.error(HEAD) < 1.2 * 0.03 < replay_file(raw, "--seq", seq).error(HEAD)
    meta = joined.images[0].meta
    assert 1 / 1.5 < float(meta["EstimatedError"][0]) / joined.error(HEAD) < 1.5
    assert float(meta["EstimatedSnr"][0]) == pytest.approx(HEAD[HEAD > 0.1].mean() * 2**0.5 / 0.002, rel=0.15)


def test_a_top_up_that_could_not_be_joined_is_not_written(tmp_path):
    raw, seq = scanned(written(tmp_path / "first.seq", fixed_plan((64, 64), False, 16)))
    released = Path(__file__).parents[1] / "released" / "gre.seq"
    for arguments, cause in [
        (("angles", "--top-up", raw, seq), "follows radial-gre or radial-se, not gre"),
        (("lines", "--top-up", raw, released), "does not record its protocol"),
        (("lines", "--top-up", raw, seq, "--set", "target=0.05"), "target"),
        (("lines", "--top-up", raw, seq, "--set", "target_error=0.05", "--flip-deg", 30), "flip angle is 30"),
    ]:
        result = ksteer("plan", *arguments, "--seq", tmp_path / "top-up.seq")
        assert result.status == 1 and cause in result.text, result.text
    assert not (tmp_path / "top-up.seq").exists()
