"""Configuration, logs, health, metrics and the live page."""

import io
import json
import os
import re
import shutil
import subprocess
import time
import urllib.request
from dataclasses import replace

import PIL.Image
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.config import load_config
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import ConfigName
from ksteer_sequences.phantoms import coil_sensitivities, head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.server_link import Destination
from ksteer_server.monitor.health import is_healthy
from ksteer_server.service import Server, ServerConfig
from tests.scans import header, ksteer, lines, send, stream
from tests.server.processes import serve, wait_for

TOML = """
port = 1
workers = 3
http-port = 5
allow = ["127.0.0.1", "::1"]
[settings]
pixels = "int16"
flip = "x"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_beat_the_environment_which_beats_the_file(tmp_path, monkeypatch, encoding):
    (tmp_path / "ksteer.toml").write_text(TOML, encoding, newline="\r\n")
    for name, value in {"CONFIG": tmp_path / "ksteer.toml", "PORT": 2, "WORKERS": 4, "SET_FLIP": "y"}.items():
        monkeypatch.setenv(f"KSTEER_{name}", str(value))
    config = load_config(overrides={"port": "3"})
    assert (config.port, config.workers, config.http_port, len(config.allowed_networks)) == (3, 4, 5, 2)
    assert config.settings == {"pixels": "int16", "flip": "y"}


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("prot = 1", "unknown key 'prot'"),
        ("port = 70000", "port must be"),
        ("save_raw = 'Köpfe'", "not UTF-8"),
        ("port =", "not valid TOML"),
        ("allow = 'scanner'", "allow"),
        ("[settings]\npixles = 1", "no chain has the setting 'pixles'"),
        ("[settings]\npixels = 1", "pixels must be"),
    ],
)
def test_a_mistaken_configuration_stops_the_start(tmp_path, text, named):
    (tmp_path / "ksteer.toml").write_text(text, "cp1252")
    with (
        pytest.raises(KsteerError, match=named),
        Server(replace(load_config(tmp_path / "ksteer.toml"), port=0)),
    ):
        pass


def test_operator_settings_apply_and_logs_hold_no_patient(tmp_path):
    subject = b"<subjectInformation><patientName>PRIVATE</patientName></subjectInformation><encoding>"
    made = header()
    made.measurement_id = made.noise_measurement_id = "PRIVATE"
    xml = header_to_xml(made).replace(b"<encoding>", subject)
    options = (
        "--set",
        "algorithm=fixed-point",
        "--log-dir",
        tmp_path / "logs",
        "--save-raw",
        tmp_path / "raw",
    )
    with serve(tmp_path, *options, environment={"KSTEER_SET_PIXELS": "uint16"}) as served:
        assert send(served.port, stream(xml, lines())).pixels.dtype == "uint16"
        wait_for(
            lambda: any("ended (ok): 64 readouts, 1 images" in p.read_text() for p in tmp_path.glob("logs/*"))
        )
    (scan_log,), (journal,) = tmp_path.glob("logs/*"), tmp_path.glob("raw/*")
    assert scan_log.stem == journal.stem
    assert "PRIVATE" not in served.log + scan_log.read_text() + journal.name


def get(server, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{server.http_port}{path}", timeout=60) as response:
        return response.read()


@pytest.fixture(scope="module")
def watched():
    with Server(ServerConfig(port=0, http_port=0, workers=0)) as server:
        scan = ksteer(
            "scan", "--server", f"127.0.0.1:{server.port}", "--matrix", 64, "--set", "line_count=24"
        )
        assert scan.status == 0, scan.text
        send(server.port, stream(header(), [], "<b id=injected>"))
        wait_for(lambda: b"ksteer_scans_running 0" in get(server, "/metrics"))
        yield server


def test_health_metrics_and_state(watched, monkeypatch):
    monkeypatch.setenv("KSTEER_HTTP_PORT", str(watched.http_port))
    assert is_healthy()
    assert json.loads(get(watched, "/health")) == {"status": "ok"}
    metrics = get(watched, "/metrics").decode()
    for line in (
        'scans_total{outcome="ok"} 1',
        'scans_total{outcome="refused"} 1',
        "image_latency_seconds_count 1",
    ):
        assert f"ksteer_{line}" in metrics
    assert len(json.loads(get(watched, "/state.json"))["plan"]["lines"]) == 24
    assert PIL.Image.open(io.BytesIO(get(watched, "/image.png"))).size == (64, 64)


def rendered_page(server, tmp_path):
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    command = [
        "chromium",
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        *quiet,
        f"--user-data-dir={tmp_path}",
    ]
    command += ["--no-sandbox"] * (os.geteuid() == 0) + [
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    ]
    command += ["--virtual-time-budget=3000", "--dump-dom", f"http://127.0.0.1:{server.http_port}/"]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


def test_the_page_in_chromium(watched, tmp_path):
    page = rendered_page(watched, tmp_path)
    for shown in (
        ">serving<",
        "planned-pocs",
        "24 lines for frame",
        "Image 1 of scan",
        "median",
        "&lt;b id=injected",
    ):
        assert shown in page
    assert page.count("<line ") == 24 + 1
    assert "<b id=" not in page


def test_the_page_shows_the_falling_estimate_and_the_repeated_lines(watched, tmp_path):
    options = ("--matrix", 96, "--paced", "no", "--shot-readouts", 6, "--spike-shots", 2)
    settings = ("--set", "target_error=0.03", "--set", "repeat_spoiled=true")
    assert ksteer("scan", "--server", f"127.0.0.1:{watched.port}", *options, *settings).status == 0
    plan = json.loads(get(watched, "/state.json"))["plan"]
    assert plan["frame"] == 0 and plan["estimates"][0] > 0.03 > plan["estimates"][-1] / 1.5
    assert len(plan["repeated"]) == 6 and set(plan["repeated"]) < set(plan["lines"])
    page = rendered_page(watched, tmp_path)
    assert "6 repeated, in red" in page and "Target 3.0%; last estimate" in page


def test_mid_scan_the_page_has_the_image_so_far_true_counts_the_motion_and_its_warnings(watched, tmp_path):
    def state():
        return json.loads(get(watched, "/state.json"))

    def pause_at_the_27th(message):
        sent.append(message)
        while len(sent) == 1 + 27 and not seen and time.monotonic() < until_s:
            now = state()
            is_reviewed = now["motion"] and now["motion"]["scan"] == now["scans"][0]["name"]
            if now["scans"][0]["readout_count"] == 27 and is_reviewed and max(now["motion"]["mm"]) > 1:
                seen.append(now)

    sent, seen, until_s = [], [], time.monotonic() + 60
    kspace = to_kspace(head_slice((80, 80)) * coil_sensitivities(4, (80, 80)))
    settings = {"target_error": 0.01, "centre_line": 44, "line_count": 56}
    scanner = VirtualScanner(
        Recording(kspace), Protocol(), Loop(paced=False), Motion(shift_shot=2, shift_deg=0)
    )
    destination = Destination(port=watched.port, config=ConfigName("planned-pocs"), settings=settings)
    scanner.run(destination, on_sent=pause_at_the_27th)
    (mid_scan,) = seen
    assert mid_scan["scans"][0]["image_count"] == 0 and mid_scan["image"]["part"] >= 1
    assert state()["motion"]["mm"][:4] == pytest.approx([0, 0, 2, 2], abs=0.2)
    page = rendered_page(watched, tmp_path)
    assert re.search("<li>[^<]*centre_line=44 is ignored", page) and "; at most 2.0 mm" in page
