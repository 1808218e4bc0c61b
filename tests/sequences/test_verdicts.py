"""A verdict's forms, and sequences in C and Python that follow them over real sockets."""

import ctypes
import json
import math
import shutil
import socket
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zmq

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Close, ConfigName, Feedback, Text
from ksteer_gadgets.mrd.wire import encode
from ksteer_gadgets.planning.broker import PlanBroker
from ksteer_gadgets.planning.verdict import GO_ON, REPEAT, STOP, Verdict
from ksteer_sequences.feedback import ShotOrder, VerdictReceiver
from tests.gadgets.test_supervised import burst_in, fixed
from tests.scans import ksteer, replies, send, xml_of
from tests.server.test_gadgetron import configuration, launched

ROOT = Path(__file__).parents[2]
INCLUDE = ROOT / "sequences/ksteer_sequences/include"
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{INCLUDE}"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@needs_compiler
def test_the_example_in_c_repeats_a_burst_and_stops_at_its_target(shared_server, tmp_path):
    source, program = ROOT / "examples/supervised_sequence.c", tmp_path / "sequence"
    subprocess.run(["cc", "-std=c99", *STRICT, source, "-lm", "-o", program], check=True)
    done = subprocess.run(
        [program, "127.0.0.1", str(shared_server.port)], capture_output=True, text=True, check=True
    )
    *lines, last = done.stdout.splitlines()
    judged, actions, shots, snrs = np.array([line.split()[1::2] for line in lines], float).T
    # With its edge pixels at half height, the box has an SNR of 4.7 in one average, so 9.9 takes five.
    assert judged.tolist() == list(range(1, 42)) and last == "image" and "WARNING" not in done.stderr
    assert shots[actions == REPEAT].tolist() == [3] and actions[-1] == STOP
    assert snrs[-1] == pytest.approx(4.7 * 5**0.5, rel=0.05)


@needs_compiler
def test_c_and_python_accept_the_same_records(tmp_path):
    source = tmp_path / "decode.c"
    source.write_text(
        '#include "ksteer_verdict.h"\n'
        "int decode(void *d, size_t n, ksteer_verdict *v) { return ksteer_verdict_decode(d, n, v); }\n"
    )
    subprocess.run(
        ["cc", "-std=c99", *STRICT, "-shared", "-fPIC", source, "-o", tmp_path / "decode.so"], check=True
    )
    if shutil.which("c++"):
        subprocess.run(["c++", *STRICT, "-fsyntax-only", "-x", "c++", source], check=True)
    decode, rng, accepted = ctypes.CDLL(tmp_path / "decode.so").decode, np.random.default_rng(0), 0
    for _ in range(500):
        record = bytearray(struct.pack("<HHIIiff", 1, rng.integers(3), 7, 300, 299, 12.5, 0.25))
        record[rng.integers(24)] = rng.integers(256)
        record, found = (
            bytes(record + b"\0")[: rng.choice([24] * 8 + [21, 25])],
            ctypes.create_string_buffer(24),
        )
        if decode(record, ctypes.c_size_t(len(record)), found):
            accepted += 1
            assert found.raw == record and Verdict.from_bytes(record).judged == int.from_bytes(
                record[8:12], "little"
            )
        else:
            with pytest.raises(KsteerError):
                Verdict.from_bytes(record)
    assert 200 < accepted < 400


def test_damaged_json_is_refused_or_gives_a_verdict():
    text, rng = Verdict(REPEAT, 2, 9, 4, 12.5).to_json().encode(), np.random.default_rng(0)
    assert math.isnan(Verdict.from_json(text).motion_mm) and Verdict.from_json(text).snr == 12.5
    for _ in range(300):
        damaged = bytearray(text)
        damaged[rng.integers(len(text))] = rng.choice(list(b'09-e"[n\xff'))
        try:
            assert Verdict.from_json(bytes(damaged)).action in (GO_ON, REPEAT, STOP)
        except KsteerError as refusal:
            assert "verdict" in str(refusal)


def test_over_zeromq_a_verdict_is_kept_until_it_is_acknowledged():
    with PlanBroker() as broker, zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        broker.publish(Verdict(REPEAT, 0, 5, 3, motion_mm=1.5, scan="a"))
        dealer.rcvtimeo, dealer.linger = 60_000, 0
        dealer.connect(f"tcp://127.0.0.1:{broker.port}")
        dealer.send(b"SUBSCRIBE a")
        word, _, text = dealer.recv().split(b" ", 2)
        expected = {
            "version": 1,
            "action": 1,
            "frame": 0,
            "judged": 5,
            "shot": 3,
            "snr": None,
            "motion_mm": 1.5,
        }
        assert (word, json.loads(text)) == (b"VERDICT", expected)
        with VerdictReceiver("127.0.0.1", broker.port, "a") as receiver:
            assert [verdict.shot for verdict in receiver.verdicts(5, 60)] == [3]
            assert receiver.verdicts(6, 0.05) == []


def test_nhlbi_gets_its_21_bytes_and_nothing_longer(shared_server):
    scan = fixed(snr=10)
    readouts = [r for n, train in enumerate(scan.trains()) for r in scan.play(train, n)]
    opening = ConfigName("supervised"), xml_of(scan.header), Text('{"parameters": {"plan_carrier": "nhlbi"}}')
    outcome = send(shared_server.port, encode(*opening, *scan.noise_scan(), *readouts, Close()))
    feedback = [message for message in outcome.messages if isinstance(message, Feedback)]
    assert {(message.name, len(message.payload)) for message in feedback} == {("MyFeedback", 21)}
    first, *_, last = (struct.unpack("<?qqf", message.payload) for message in feedback)
    assert first == (True, GO_ON, -1, 0) and last == (True, STOP, -1, pytest.approx(10, rel=0.1))


def test_behind_gadgetron_verdicts_go_over_zeromq():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    scan = fixed(snr=5, averages=6, disturb=burst_in(2))
    trains, order = scan.trains(), ShotOrder(range(len(scan.trains())))
    with (
        launched("supervised", KSTEER_FEEDBACK_PORT=str(port)) as peer,
        VerdictReceiver("127.0.0.1", port, scan.header.measurement_id) as receiver,
    ):
        peer.sendall(
            encode(
                configuration(target_snr=6, repeat_spoiled="true"), xml_of(scan.header), *scan.noise_scan()
            )
        )
        for index in order:
            peer.sendall(encode(*scan.play(trains[index], len(order.played) - 1)))
            order.heed(receiver.verdicts(len(order.played), 100))
        peer.sendall(encode(Close()))
        (image,) = replies(peer).images
    assert order.played == [0, 1, 2, 2, *range(3, len(trains) // 3)]
    assert image.meta["RepeatedReadouts"] == ["8"] and "Incomplete" not in image.meta


def test_the_virtual_scanner_repeats_a_nod_in_a_volume(shared_server, tmp_path):
    times = np.arange(16 * 4) / 4
    poses = np.outer((times > 4.2) & (times < 4.7), [9, -6, 7, 0.09, -0.12, 0.15])
    columns = "\t".join(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
    np.savetxt(tmp_path / "nod.tsv", poses, delimiter="\t", header=columns, comments="")
    options = ["--sequence", "mprage", "--matrix", 32, "--coils", 4, "--motion-file", tmp_path / "nod.tsv"]
    text = ksteer(
        "scan", "--server", f"127.0.0.1:{shared_server.port}", *options, "--set", "repeat_spoiled=true"
    ).text
    assert "17 shots of which 1 repeats, stopped by the server" in text and "WARNING" not in text
    assert "RepeatedReadouts 22" in text and "EstimatedSnr" in text
