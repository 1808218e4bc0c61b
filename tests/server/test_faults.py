"""Crashes, full disks, signals and clients that misbehave."""

import contextlib
import http.client
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.live.backlog import Backlog
from ksteer_gadgets.live.request import parameters_text
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Text, Waveform
from ksteer_gadgets.mrd.wire import encode
from ksteer_server.service import Server, ServerConfig
from tests.scans import (
    connect,
    header,
    kspace_of,
    lines,
    phantom,
    replay_file,
    replies,
    send,
    space,
    stream,
    xml_of,
)
from tests.server.processes import serve, wait_for

WHOLE = stream(header(), lines() + lines(repetition=1), "direct")
HALF = len(WHOLE) * 3 // 4


def started(port, payload=WHOLE):
    client = connect(port)
    client.sendall(payload[:HALF])
    return client


def finished(client, payload=WHOLE):
    with client:
        client.sendall(payload[HALF:])
        return replies(client)


def journal_of(folder, size):
    return wait_for(
        lambda: next((path for path in folder.glob("*.mrd") if path.stat().st_size == size), None)
    )


def test_a_killed_scan_leaves_the_others_and_the_server_alive(tmp_path):
    with serve(tmp_path) as served:
        bystander, victim = (
            started(served.port),
            started(served.port, stream(header(), lines() * 2, "wiener")),
        )
        os.kill(served.worker_of("wiener"), signal.SIGKILL)
        with victim:
            assert "ERROR: the process that ran this scan died" in replies(victim).text
        assert len(finished(bystander).images) == 2
        assert len(send(served.port, WHOLE).images) == 2


def test_a_scan_that_runs_out_of_memory_is_told_so(tmp_path):
    greedy = header(encoded=space(4096, 64, 400))
    readouts = [readout.replace(kspace_encode_step_2=9) for readout in lines()]
    with serve(tmp_path, "--max-memory-mb", 2000) as served:
        bystander = started(served.port)
        assert "ERROR: out of memory" in send(served.port, stream(greedy, readouts)).text
        assert len(finished(bystander).images) == 2


def test_after_kill_9_everything_received_replays(tmp_path):
    with serve(tmp_path, "--save-raw", tmp_path / "raw") as served, started(served.port):
        journal, worker = journal_of(tmp_path / "raw", HALF), served.worker_of("direct")
        served.process.kill()
        status = Path(f"/proc/{worker}/stat")
        wait_for(lambda: not status.exists() or ") Z" in status.read_text())
    assert journal.read_bytes() == WHOLE[:HALF]
    outcome = replay_file(journal)
    assert relative_error(outcome.images[0].data.squeeze(), phantom()) < 1e-5
    assert ["Incomplete" in image.meta for image in outcome.images] == [False, True]
    assert "ends without a close message" in outcome.text


def test_readouts_after_a_failure_are_still_journalled(tmp_path):
    payload = stream(header(), lines() + lines(repetition=1), "no-such-chain")
    with (
        Server(ServerConfig(port=0, workers=0, save_raw=str(tmp_path))) as server,
        started(server.port, payload) as client,
    ):
        assert "ERROR" in replies(client).text
        client.sendall(payload[HALF:])
        journal = journal_of(tmp_path, len(payload))
    assert len(replay_file(journal).images) == 2


def test_a_full_disk_is_reported_and_the_scan_goes_on(tmp_path):
    import resource

    with serve(tmp_path, "--save-raw", tmp_path / "raw") as served:
        resource.prlimit(served.process.pid, resource.RLIMIT_FSIZE, (HALF, HALF))
        outcome = send(served.port, WHOLE)
    assert len(outcome.images) == 2
    assert "WARNING: raw data is no longer being saved" in outcome.text
    assert replay_file(journal_of(tmp_path / "raw", HALF)).images


def is_refused(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def test_sigterm_drains(tmp_path):
    with serve(tmp_path) as served:
        client = started(served.port)
        served.worker_of("direct")
        served.process.terminate()
        wait_for(lambda: is_refused(served.port))
        assert len(finished(client).images) == 2
        assert served.process.wait(60) == 0


def test_silent_and_non_reading_clients_time_out(tmp_path):
    with serve(tmp_path, "--idle-timeout-s", 0.5) as served:
        for sent in (b"", WHOLE[:HALF]):
            with connect(served.port) as client:
                client.sendall(sent)
                assert "timed out" in replies(client).text
        large = header(recon=space(1024, 1024))
        with connect(served.port) as deaf:
            deaf.sendall(
                stream(large, [readout for t in range(8) for readout in lines(repetition=t)], "direct")
            )
            wait_for(lambda: "has not read" in served.log)
        assert len(send(served.port, WHOLE).images) == 2


def test_the_connection_limit_and_the_allow_list():
    with Server(ServerConfig(port=0, workers=0, max_connections=1)) as server:
        first = started(server.port)
        assert "max_connections = 1" in send(server.port, WHOLE).text
        assert len(finished(first).images) == 2
    with Server(ServerConfig(port=0, workers=0, allow="127.0.0.2, ::1")) as server:
        assert "ERROR: the address 127.0.0.1 is not on" in send(server.port, WHOLE).text
        with socket.create_connection(("127.0.0.1", server.port), 120, ("127.0.0.2", 0)) as client:
            client.sendall(WHOLE)
            assert len(replies(client).images) == 2


def test_a_full_backlog_holds_the_reader_until_there_is_room():
    backlog, first, second = Backlog(1), *lines()[:2]
    backlog.put(first)
    reader = threading.Thread(target=lambda: (backlog.put(second), backlog.close()))
    reader.start()
    reader.join(0.1)
    assert reader.is_alive()
    assert [id(message) for message in backlog] == [id(first), id(second)]


def test_concurrent_scans_get_their_own_images_and_cut_ones_replay(tmp_path):
    def payload_of(number):
        return stream(
            header(), [r for t in range(3) for r in lines(kspace_of() * number, repetition=t)], "direct"
        )

    def run(number):
        payload = payload_of(number)
        if number % 4:
            return [image.data.max() / phantom().max() for image in send(server.port, payload).images]
        with connect(server.port) as client:
            client.sendall(payload[: cuts[number]])
            client.shutdown(socket.SHUT_WR)
            replies(client)
        return None

    cuts = np.random.default_rng(0).integers(3000, len(payload_of(1)), 25)
    with (
        Server(ServerConfig(port=0, workers=0, save_raw=str(tmp_path))) as server,
        ThreadPoolExecutor(8) as pool,
    ):
        results = dict(enumerate(pool.map(run, range(1, 25)), 1))
    for number, gains in results.items():
        if gains is None:
            whole = [
                i
                for i in replay_file(journal_of(tmp_path, cuts[number])).images
                if "Incomplete" not in i.meta
            ]
            assert len(whole) == (cuts[number] - len(stream(header(), [])) + 2) // len(encode(*lines()))
        else:
            assert gains == pytest.approx([number] * 3, rel=1e-4)


@pytest.mark.parametrize("flagged", [True, False])
@pytest.mark.parametrize(
    ("chain", "settings"), [("pocs", {}), ("stcr", {}), ("focuss", {"variant": "temporal"}), ("grappa", {})]
)
def test_a_bad_readout_costs_no_complete_frame(shared_server, chain, settings, flagged):
    rows = [row for row in range(64) if row % 2 == 0 or 20 <= row < 44]
    good = [readout for frame in range(4) for readout in lines(rows=rows, flagged=flagged, repetition=frame)]
    bad = lines(kspace_of() * np.nan, rows, repetition=4)
    settings = settings | ({} if chain == "grappa" else {"iterations": 3})
    outcome = send(
        shared_server.port, stream(header(), [Text(parameters_text(settings)), *good, *bad], chain)
    )
    assert "ERROR" in outcome.text and "WARNING" not in outcome.text
    assert [image.head.repetition for image in outcome.images] == [0, 1, 2, 3]
    replayed = []
    with pytest.raises(KsteerError):
        replayed.extend(run_chain(chain, header(), good + bad, settings))
    assert len(replayed) == 4


def test_the_journal_outlasts_the_idle_timeout_while_the_client_sends(tmp_path):
    payload = stream(header(), lines() + lines(repetition=1), "no-such-chain")
    with (
        Server(ServerConfig(port=0, workers=0, save_raw=str(tmp_path), idle_timeout_s=2)) as server,
        started(server.port, payload) as client,
    ):
        assert "ERROR" in replies(client).text
        for piece in np.array_split(np.frombuffer(payload[HALF:], np.uint8), 15):
            time.sleep(0.2)
            client.sendall(piece)
        assert journal_of(tmp_path, len(payload)).read_bytes() == payload


def test_parameters_may_follow_a_waveform_and_late_ones_are_not_dropped_silently(shared_server):
    ecg, asked = (
        Waveform(ismrmrd.WaveformHeader(), np.ones((1, 4), np.uint32)),
        Text(parameters_text({"pixels": "int16"})),
    )
    assert send(shared_server.port, stream(header(), [ecg, ecg, asked, *lines()])).pixels.dtype == np.int16
    late = send(shared_server.port, stream(header(), [*lines()[:3], asked, *lines()[3:]]))
    assert "parameters arrived after the data had begun" in late.text


def test_each_frame_of_a_burst_gets_its_own_scout(shared_server):
    messages = []
    for frame in range(6):
        kspace = kspace_of(np.roll(phantom(), 9 * frame, 0))
        scout = lines(kspace, range(22, 42), flagged=False, repetition=frame, flags=flags.RT_FEEDBACK)
        scout[-1].head.flags |= flags.LAST_IN_SLICE
        messages += scout + lines(kspace, [*range(1, 64, 3), 32], repetition=frame)
    burst = send(shared_server.port, stream(header(), messages, "planned-wiener")).images
    assert len(burst) == 6
    for live, replayed in zip(burst, run_chain("planned-wiener", header(), messages), strict=True):
        assert relative_error(live.data, replayed.data) < 1e-4


def test_navigators_that_no_frame_claims_do_not_pile_up():
    navigators = lines(rows=[32] * 40, flags=flags.PHASE_CORRECTION, slice=9)
    readouts = [readout for t in range(20) for readout in navigators + lines(repetition=t)]
    assert len(encode(*navigators)) * 20 > 1.5e6
    with Server(ServerConfig(port=0, workers=0, max_frame_mb=1)) as server:
        outcome = send(server.port, stream(header(), readouts, "direct"))
    assert len(outcome.images) == 20 and "ERROR" not in outcome.text


def test_a_header_of_empty_elements_is_refused(shared_server):
    xml = xml_of(header()).xml.replace(b"<encoding>", b"<a/>" * 1_900_000 + b"<encoding>")
    assert "max_xml_elements" in send(shared_server.port, stream(xml, [])).text


def test_a_server_that_cannot_start_a_worker_says_so_and_is_unhealthy(caplog):
    with Server(ServerConfig(port=0, http_port=0, workers=1, max_memory_mb=20)) as server:
        assert not server.wait_until_warm(200)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.http_port)) as health:
            health.request("GET", "/health")
            response = health.getresponse()
            assert response.status == 503 and b"max_memory_mb = 20" in response.read()
    assert "could not be started" in caplog.text and "warmed up" not in caplog.text


@pytest.mark.parametrize("folder", ["cache", "file/cache"])
def test_kernels_compile_where_neither_the_install_nor_the_home_is_writable(tmp_path, folder):
    """Files stand in the way of the folders, which holds for root too."""
    for name in ("__pycache__", "file"):
        (tmp_path / name).touch()
    (tmp_path / "kernel.py").write_text(
        "from ksteer_gadgets.algorithms.compute.fused import compiled\n"
        "@compiled\ndef twice(x): return 2 * x\nprint(twice(21))"
    )
    places = {"HOME": "file", "XDG_CACHE_HOME": "file", "KSTEER_CACHE_DIR": folder}
    environment = os.environ | {name: str(tmp_path / place) for name, place in places.items()}
    environment.pop("NUMBA_CACHE_DIR", None)
    assert subprocess.check_output([sys.executable, "kernel.py"], cwd=tmp_path, env=environment) == b"42\n"
    assert any(tmp_path.rglob("*.nbi")) == (folder == "cache")
