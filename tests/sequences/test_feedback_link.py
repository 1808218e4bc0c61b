import argparse
import contextlib
import socket
import subprocess
import sys
import threading
import time

import pytest
import zmq

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.planning import broker as broker_module
from ksteer_gadgets.planning.broker import PlanBroker
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.feedback import PlanReceiver
from ksteer_server.commands import keys

FIXED = Plan(lines=[30, 31], matrix=64)
PATIENT_S, BRIEF_S = 20.0, 0.2


def eventually(condition):
    until_s = time.monotonic() + PATIENT_S
    while not condition():
        assert time.monotonic() < until_s
        time.sleep(0.002)


def receiver(port, scan="a", **key_files):
    return PlanReceiver("127.0.0.1", port, scan, **key_files)


def test_a_late_sequence_gets_every_plan_and_acknowledges_it():
    plans = [
        Plan(lines=[frame, 40 + index], scan="a", frame=frame, slice=index)
        for frame in range(5)
        for index in (0, 1)
    ]
    with PlanBroker() as broker:
        for plan in plans:
            broker.publish(plan)
        eventually(lambda: broker.unacknowledged == len(plans))
        with receiver(broker.port) as sequence:
            got = [
                sequence.wait(FIXED, PATIENT_S, frame=plan.frame, slice=plan.slice) for plan in plans[::-1]
            ]
        assert got == plans[::-1] and not sequence.fallbacks
        eventually(lambda: broker.unacknowledged == 0)


class Cable:
    """Relays TCP to a port, and can lose what is on its way and then break."""

    def __init__(self, port):
        self.losing, self.lost_bytes, self._ends = False, 0, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, args=(port,), daemon=True).start()

    def _accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                self._ends += [near, far]
                for ends in ((near, far, False), (far, near, True)):
                    threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, target, can_lose):
        with contextlib.suppress(OSError):
            while received := source.recv(4096):
                if can_lose and self.losing:
                    self.lost_bytes += len(received)
                else:
                    target.sendall(received)

    def cut(self):
        ends, self._ends, self.losing = self._ends, [], False
        for end in ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def close(self):
        self._ends.append(self._listener)
        self.cut()


def test_a_plan_lost_with_its_connection_comes_again():
    with (
        PlanBroker() as broker,
        contextlib.closing(Cable(broker.port)) as cable,
        receiver(cable.port) as sequence,
    ):
        broker.publish(Plan(lines=[1], scan="a"))
        assert sequence.wait(FIXED, PATIENT_S).lines == [1]
        cable.losing = True
        broker.publish(Plan(lines=[2], scan="a", frame=1))
        eventually(lambda: cable.lost_bytes > 100)
        cable.cut()
        assert sequence.wait(FIXED, PATIENT_S, frame=1).lines == [2]


def test_concurrent_scans_get_only_their_own_plans():
    names = ["scan", "scan1", "scan10", "other"]
    with PlanBroker() as broker, contextlib.ExitStack() as stack:
        sequences = [stack.enter_context(receiver(broker.port, name)) for name in [*names, "sca", ""]]
        for frame in range(10):
            for number, name in enumerate([*names, ""]):
                broker.publish(Plan(lines=[number], scan=name, frame=frame))
            got = [sequence.wait(FIXED, PATIENT_S, frame=frame).lines for sequence in sequences[:4]]
            assert got == [[0], [1], [2], [3]]
        assert [sequence.wait(FIXED, 0.05).method for sequence in sequences[4:]] == ["fallback"] * 2


def test_fallbacks_are_recorded_and_a_late_plan_is_not_used_for_the_next_frame():
    with PlanBroker() as broker, receiver(broker.port) as sequence:
        assert sequence.wait(FIXED, 0.01).lines == FIXED.lines
        broker.publish(Plan(lines=[1], scan="a", frame=0))
        broker.publish(Plan(angles=[1], scan="a", frame=1))
        broker.publish(Plan(lines=[99], scan="a", frame=2))
        broker.publish(Plan(lines=[3], scan="a", frame=3, hold=True))
        got = [sequence.wait(FIXED, PATIENT_S, frame=frame) for frame in range(1, 6)]
    assert [plan.lines for plan in got] == [FIXED.lines, FIXED.lines, [3], [3], [3]]
    assert [plan.frame for plan in got] == [1, 2, 3, 4, 5]
    assert [fallback.frame for fallback in sequence.fallbacks] == [0, 1, 2]
    for fallback, cause in zip(sequence.fallbacks, ["within 10 ms", "angles", "64 rows"], strict=True):
        assert cause in fallback.reason


def test_another_process_publishes_and_one_that_dies_halfway_does_no_harm():
    code = (
        "import sys; from ksteer_gadgets.planning.broker import *;"
        "PlanPublisher(sys.argv[1]).publish(Plan(lines=range(60000), scan='a'))"
    )
    with PlanBroker() as broker, receiver(broker.port) as sequence:
        with socket.socket(socket.AF_UNIX) as dying:
            dying.connect(broker.worker_address.removeprefix("ipc://"))
            dying.sendall(b'a\t{"version":1,"li')
        subprocess.run([sys.executable, "-c", code, broker.worker_address], check=True)
        assert len(sequence.wait(Plan(lines=[0]), PATIENT_S)) == 60000


@pytest.mark.parametrize(("limit", "value"), [("MOST_PLANS_PER_SCAN", 5), ("MOST_BYTES", 600)])
def test_kept_plans_are_bounded_and_the_newest_stay(monkeypatch, limit, value):
    monkeypatch.setattr(broker_module, limit, value)
    with PlanBroker() as broker:
        for frame in range(50):
            broker.publish(Plan(lines=[frame], scan="a", frame=frame))
        broker.publish(Plan(lines=[1], scan="b"))
        with receiver(broker.port, "b") as other:
            assert other.wait(FIXED, PATIENT_S).lines == [1]
        with receiver(broker.port) as sequence:
            assert sequence.wait(FIXED, PATIENT_S, frame=49).lines == [49]
            assert sequence.wait(FIXED, 0, frame=40).method == "fallback"


def test_plans_expire(monkeypatch):
    monkeypatch.setattr(broker_module, "PLAN_LIFETIME_S", 0.3)
    with PlanBroker() as broker:
        broker.publish(Plan(lines=[1], scan="a"))
        eventually(lambda: broker.unacknowledged == 1)
        eventually(lambda: broker.unacknowledged == 0)


def test_messages_that_are_not_the_protocols_are_ignored():
    with PlanBroker() as broker, zmq.Context() as context, context.socket(zmq.DEALER) as confused:
        confused.linger = 0
        confused.connect(f"tcp://127.0.0.1:{broker.port}")
        broker.publish(Plan(lines=[1], scan="a"))
        for frames in ([b""], [b"ACK"], [b"ACK 1 b"], [b"SUBSCRIBE \xff", b"more"], [b"SUBSCRIBE a"]):
            confused.send_multipart(frames)
        assert confused.poll(1000 * PATIENT_S)
        word, _, text = confused.recv().split(b" ", 2)
    assert (word, Plan.from_json(text).lines) == (b"PLAN", [1])


def make_keys(folder, *clients):
    keys.run(argparse.Namespace(folder=folder, client=list(clients)))
    return {"server_key_file": folder / "server.key", "secret_key_file": folder / "scanner.key_secret"}


def test_curve_admits_only_known_keys(tmp_path, caplog):
    ours, theirs = make_keys(tmp_path / "ours"), make_keys(tmp_path / "theirs")
    secret = tmp_path / "ours/server.key_secret"
    before = secret.read_bytes()
    make_keys(tmp_path / "ours", "second")
    assert secret.read_bytes() == before and secret.stat().st_mode & 0o077 == 0
    with PlanBroker(secret_key_file=secret, client_keys_dir=tmp_path / "ours/clients") as broker:
        broker.publish(Plan(lines=[1], scan="a"))
        for wrong in ({}, theirs, ours | {"secret_key_file": theirs["secret_key_file"]}):
            with receiver(broker.port, **wrong) as sequence:
                assert sequence.wait(FIXED, BRIEF_S).method == "fallback"
        eventually(lambda: "unknown key" in caplog.text)
        with receiver(broker.port, **ours) as sequence:
            assert sequence.wait(FIXED, PATIENT_S).lines == [1]


def test_allow_list(caplog):
    with PlanBroker(allow=["127.0.0.0/30"]) as broker, receiver(broker.port) as sequence:
        broker.publish(Plan(lines=[1], scan="a"))
        assert sequence.wait(FIXED, PATIENT_S).lines == [1]
    with PlanBroker(allow=["127.0.0.9"]) as broker, receiver(broker.port) as sequence:
        broker.publish(Plan(lines=[1], scan="a"))
        eventually(lambda: "address not allowed" in caplog.text)
        assert sequence.wait(FIXED, BRIEF_S).method == "fallback"


def test_bad_configurations_are_refused_before_anything_listens(tmp_path):
    make_keys(tmp_path)
    secret = tmp_path / "server.key_secret"
    (tmp_path / "empty").mkdir()
    for arguments, cause in [
        ({"host": "0.0.0.0"}, "needs a CURVE"),
        ({"host": "0.0.0.0", "secret_key_file": secret}, "needs a CURVE"),
        ({"secret_key_file": tmp_path / "server.key"}, "no secret key"),
        ({"secret_key_file": tmp_path / "absent"}, "cannot read"),
        ({"secret_key_file": secret, "client_keys_dir": tmp_path / "empty"}, "no public key"),
        ({"allow": ["scanner"]}, "allow-list"),
    ]:
        with pytest.raises(KsteerError, match=cause):
            PlanBroker(**arguments)
    with PlanBroker() as first, pytest.raises(KsteerError, match="in use"), PlanBroker(port=first.port):
        pass
