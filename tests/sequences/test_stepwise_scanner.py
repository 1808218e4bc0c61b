"""The sequence's side of a frame in parts, against a scripted planner over real sockets."""

import socket
import threading
from dataclasses import replace

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import Close, ConfigName, HeaderXml, Readout
from ksteer_gadgets.planning.carriers import carry
from ksteer_gadgets.planning.plan import Plan, scan_id
from ksteer_sequences.phantoms import coil_sensitivities, head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion, Physics
from ksteer_sequences.scanner import FALLBACK_FLAG, VirtualScanner
from ksteer_sequences.server_link import Destination
from ksteer_sequences.subject import Subject

HEAD = head_slice((32, 32))
PROTOCOL = Protocol(rows=32, columns=32, shot_readouts=2, navigators=True, tr_ms=10)
SUBJECTS = {
    "simulated": Subject(HEAD[None], Physics(noise=0)),
    "recorded": Recording(to_kspace(HEAD * coil_sensitivities(4, HEAD.shape))),
}


def scripted_scan(subject, parts, settings, motion=None, **loop):
    """The server sends all of `parts` as soon as it has the header, and never another."""
    received = []

    def serve():
        connection = Connection(listener.accept()[0])
        while not isinstance(message := connection.receive(), Close):
            if isinstance(message, HeaderXml):
                scan = scan_id(parse_header(message.xml))
                for number, plan in enumerate(parts):
                    connection.send(carry(replace(plan, scan=scan, part=number), "1028", number))
            elif isinstance(message, Readout):
                received.append(message)
        connection.send(Close())
        connection.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=serve, daemon=True)
        server.start()
        destination = Destination(
            port=listener.getsockname()[1], config=ConfigName("any"), settings=settings, feedback="1028"
        )
        options = Loop(**{"paced": False, "deadline_ms": 60000} | loop)
        record = VirtualScanner(subject, PROTOCOL, options, motion).run(destination)
        server.join()
    return record, received


def flagged(readouts, flag):
    return [n for n, readout in enumerate(readouts) if readout.head.flags & flag]


@pytest.mark.parametrize("source", SUBJECTS)
@pytest.mark.parametrize("spokes", [False, True])
def test_parts_become_shots_with_navigators_and_a_repeat_is_clean(source, spokes):
    entries = [[16, 15, 17], [3, 20], [17]]
    parts = [
        Plan(**{"angles": np.divide(part, 10)} if spokes else {"lines": part}, more=part != entries[-1])
        for part in entries
    ]
    options = {"settings": {"repeat_spoiled": "true"}, "sequence": "radial-gre" if spokes else "gre"}
    record, sent = scripted_scan(SUBJECTS[source], parts, motion=Motion(twitch_shots="1"), **options)
    _, still = scripted_scan(SUBJECTS[source], parts, **options)
    assert [readout.head.idx.segment for readout in sent] == [0, 0, 0, 1, 1, 2, 2, 2, 3, 3]
    assert flagged(sent, flags.NAVIGATOR) == [0, 3, 5, 8]
    assert (flagged(sent, flags.FIRST_IN_SLICE), flagged(sent, flags.LAST_IN_SLICE)) == ([1], [9])
    assert [readout.head.idx.kspace_encode_step_1 for readout in sent] == (
        [0, 0, 1, 0, 2, 0, 3, 4, 0, 5] if spokes else [16, 16, 15, 16, 17, 16, 3, 20, 16, 17]
    )
    changes = [
        np.linalg.norm(a.data - b.data) / np.linalg.norm(b.data) for a, b in zip(sent, still, strict=True)
    ]
    assert np.flatnonzero(np.greater(changes, 1e-3)).tolist() == [3, 4]
    np.testing.assert_allclose(sent[9].data, still[4].data, atol=1e-3)
    assert (record.imaging_readouts, record.repeated_readouts, record.navigator_readouts) == (5, 1, 4)
    assert (record.charged_readouts, record.spoiled_shots, record.fallbacks) == (10, {(0, 0, 1): 1}, [])
    assert record.sequence_s == pytest.approx(0.1) and len(record.waits_s) == 3


@pytest.mark.parametrize(
    ("first", "settings", "expected"),
    [
        ([16, 0, 5], {"target_error": 0.05}, 32),
        ([16, 0, 5], {"target_error": 0.05, "line_count": 12}, 12),
        ([16], {"repeat_spoiled": True}, 8),
        (range(32), {"target_error": 0.05}, 32),
    ],
)
def test_a_late_part_is_made_up_from_the_fixed_lines(first, settings, expected):
    record, sent = scripted_scan(
        SUBJECTS["recorded"], [Plan(lines=first, more=True)], settings, deadline_ms=400
    )
    imaging = [readout for readout in sent if not readout.head.flags & flags.NAVIGATOR]
    lines = [readout.head.idx.kspace_encode_step_1 for readout in imaging]
    assert lines[: len(first)] == list(first) and len(set(lines)) == expected
    assert len(lines) == max(expected, len(first) + 1)
    assert flagged(imaging, FALLBACK_FLAG) == list(range(len(first), len(lines)))
    assert flagged(sent, flags.LAST_IN_SLICE) == [len(sent) - 1]
    assert len(record.fallbacks) == 1 and record.scan_time_s >= record.sequence_s + 0.4


def test_a_late_part_is_made_up_from_the_angles_that_fill_the_gaps():
    settings = {"target_error": 0.05, "spoke_count": 8}
    first = Plan(angles=[0.02, np.pi / 2, np.pi + 0.8], more=True)
    record, _ = scripted_scan(SUBJECTS["recorded"], [first], settings, deadline_ms=400, sequence="radial-gre")
    assert np.sort(record.plans[1].angles) == pytest.approx(np.array([1, 3, 5, 6, 7]) * np.pi / 8)


@pytest.mark.parametrize("settings", [{}, {"target_error": "auto", "repeat_spoiled": "no"}])
def test_settings_that_are_off_keep_the_scout(settings):
    record, sent = scripted_scan(SUBJECTS["recorded"], [Plan(lines=[16])], settings)
    assert record.scout_readouts == len(flagged(sent, flags.RT_FEEDBACK)) == 8
