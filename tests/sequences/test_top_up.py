"""The loop on a stock interpreter: a first scan, the scan that tops it up, and their joint image."""

from dataclasses import replace

import numpy as np
import pytest

from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.motion import AT_REST
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, write_sequence
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_join import join_scans
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject
from tests import scans
from tests.scans import ksteer, replay_file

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
