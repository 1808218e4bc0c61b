import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.messages import ConfigName, Image, Readout
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.scan_settings import Loop, Physics
from ksteer_sequences.scanner import FALLBACK_FLAG, VirtualScanner
from ksteer_sequences.server_link import Destination
from ksteer_sequences.subject import Subject, stripe_patch
from tests.scans import ksteer, replay_file, stored_images
from tests.server.processes import serve
from tests.support import install_package

SHAPE = (64, 64)
HEAD = head_slice(SHAPE)
QUICK = ("--matrix", 64, "--paced", "no", "--deadline-ms", 60000)


def scan(server, chain, subject, loop, slices=1, **destination):
    received, sent = [], []
    scanner = VirtualScanner(subject, Protocol(rows=64, columns=64, slices=slices), loop)
    record = scanner.run(
        Destination(port=server.port, config=ConfigName(chain), **destination), received.append, sent.append
    )
    imaging = [
        one
        for one in sent[1:]
        if not one.head.flags & (flags.NOISE | flags.RT_FEEDBACK | flags.PHASE_CORRECTION)
    ]
    return record, imaging, [message for message in received if isinstance(message, Image)]


def patient(**options):
    return Loop(**{"paced": False, "deadline_ms": 60000} | options)


@pytest.mark.parametrize(
    ("sequence", "feedback"), [("gre", None), ("epi", "image"), ("gre", "waveform"), ("gre", "1028")]
)
def test_the_scanner_acquires_exactly_the_planned_lines_of_each_slice_and_frame(
    shared_server, sequence, feedback
):
    subject = Subject(np.stack([HEAD, HEAD + 0.4 * stripe_patch(SHAPE, 64 / 20, 90)]), Physics(uptake=0.3))
    loop = patient(sequence=sequence, frames=2, count=32)
    record, imaging, images = scan(shared_server, "planned-pocs", subject, loop, 2, feedback=feedback)
    assert not record.fallbacks and record.scout_readouts == 16
    planned = [(plan.frame, plan.slice, line) for plan in record.plans for line in plan.lines]
    assert [
        (r.head.idx.repetition, r.head.idx.slice, r.head.idx.kspace_encode_step_1) for r in imaging
    ] == planned
    assert [{12, 13, 51, 52} <= set(plan.lines) for plan in record.plans] == [False, True] * 2
    assert len(images) == 4
    for image in images:
        assert relative_error(image.data[0, 0], subject.image(image.head.repetition, image.head.slice)) < 0.09


@pytest.mark.parametrize(
    ("sequence", "method"), [("radial-gre", "density"), ("radial-se", "placidi"), ("radial-gre", "entropy")]
)
def test_the_scanner_acquires_exactly_the_planned_spokes(shared_server, sequence, method):
    subject = Subject(HEAD[None], Physics())
    loop = patient(sequence=sequence, frames=2, count=28)
    record, imaging, images = scan(
        shared_server, "planned-focuss", subject, loop, settings={"angle_method": method}
    )
    assert {plan.method for plan in record.plans} == {method}
    assert len(record.plans) == (8 if method == "entropy" else 2)
    directions = np.array([readout.trajectory[-1] @ [1, 1j] for readout in imaging])
    planned = np.concatenate([plan.angles for plan in record.plans])
    assert np.abs(np.angle(directions * np.exp(-1j * planned))).max() < 1e-4
    assert len(images) == 2 and relative_error(images[1].data[0, 0], HEAD) < (
        0.1 if method == "density" else 0.2
    )


def test_no_readout_is_sent_before_its_time_in_the_sequence(shared_server):
    sent_s = []
    scanner = VirtualScanner(
        Subject(HEAD[None], Physics(noise=0)), Protocol(rows=64, columns=64, tr_ms=20), Loop(scout="none")
    )
    destination = Destination(port=shared_server.port, config=ConfigName("direct"), feedback="none")
    scanner.run(destination, on_sent=lambda _: sent_s.append(time.monotonic()))
    assert len(sent_s) == 17 and (np.array(sent_s[1:]) - sent_s[0] > 0.02 * np.arange(16)).all()


def test_concurrent_scans_each_follow_their_own_object(shared_server):
    def stripes_found(cycles):
        subject = Subject(HEAD[None], Physics(stripes=0.5, stripe_period_px=64 / cycles))
        record, _, _ = scan(shared_server, "planned-pocs", subject, patient(frames=3, count=20))
        return all({32 - cycles, 32 + cycles} <= set(plan.lines) for plan in record.plans)

    with ThreadPoolExecutor() as pool:
        assert all(pool.map(stripes_found, (14, 20, 26)))


def test_without_a_plan_the_scanner_falls_back_and_says_so_in_the_raw_data(shared_server, tmp_path):
    result = ksteer(
        *("scan", "--server", f"127.0.0.1:{shared_server.port}", "--matrix", 64, "--frames", 2),
        *("--scout", "none", "--deadline-ms", 0, "--set", "replan=hold", "--raw", tmp_path / "raw.h5"),
    )
    assert result.status == 0 and "received 2 images" in result.text
    assert (
        "fell back to a fixed pattern" in result.text
        and "frame 0, slice 0: no plan within 0 ms" in result.text
    )
    readouts = [m for m in read_messages(tmp_path / "raw.h5") if isinstance(m, Readout)]
    assert sum(bool(r.head.flags & FALLBACK_FLAG) for r in readouts if r.head.idx.repetition == 0) == 16


@pytest.mark.parametrize(
    ("chain", "physics", "limit"),
    [
        ("pocs", {}, 0.15),
        ("focuss", {}, 0.15),
        ("keyhole", {"uptake": 0.5}, 0.08),
        ("lfgp", {"uptake": 0.5}, 0.05),
        ("stcr", {"uptake": 0.5, "motion_px": 1.0}, 0.12),
    ],
)
def test_each_planned_chain_runs_and_its_saved_scan_replays(shared_server, tmp_path, chain, physics, limit):
    raw, output = tmp_path / "raw.h5", tmp_path / "images.h5"
    server = ("--server", f"127.0.0.1:{shared_server.port}")
    result = ksteer("scan", *server, "--chain", f"planned-{chain}", *QUICK, "-o", output, "--raw", raw)
    assert result.status == 0 and "WARNING" not in result.text, result.text
    subject, live = Subject(HEAD[None], Physics(**physics)), stored_images(output)
    assert (
        max(relative_error(image.data[0, 0], subject.image(frame)) for frame, image in enumerate(live))
        < limit
    )
    again, by_default = replay_file(raw, "--chain", f"planned-{chain}").images, replay_file(raw).images
    assert len(again) == len(by_default) == len(live)
    assert relative_error(again[-1].data, live[-1].data) < 0.01
    assert relative_error(by_default[-1].data[0, 0], subject.image(len(live) - 1)) < 0.2


def test_planned_fmri_holds_one_plan_and_finds_the_columns(shared_server, tmp_path):
    server = ("--server", f"127.0.0.1:{shared_server.port}")
    outputs = ("-o", tmp_path / "images.h5", "--raw", tmp_path / "raw.h5")
    result = ksteer("scan", *server, "--chain", "planned-fmri", *QUICK, "--count", 24, *outputs)
    assert result.status == 0 and "WARNING" not in result.text, result.text
    readouts = [m for m in read_messages(tmp_path / "raw.h5") if isinstance(m, Readout)][8:]
    assert len({readout.head.idx.kspace_encode_step_1 for readout in readouts}) == 24
    images = stored_images(tmp_path / "images.h5")
    difference = [
        image for image in images if image.head.image_series_index == images[0].head.image_series_index
    ][-1]
    assert np.corrcoef(difference.data.ravel(), stripe_patch(SHAPE, 3.3, 90).ravel())[0, 1] > 0.8


def test_a_gadgetron_chain_file_and_an_explicit_feedback_address(shared_server, tmp_path):
    (tmp_path / "chain.xml").write_text(
        "<configuration><version>2</version><stream><external><configuration>"
        '<property name="chain" value="planned-pocs"/><property name="line_count" value="21"/>'
        "</configuration></external></stream></configuration>"
    )
    addresses = (
        "--server",
        f"127.0.0.1:{shared_server.port}",
        "--feedback",
        f"127.0.0.1:{shared_server.feedback_port}",
    )
    result = ksteer(
        "scan", *addresses, "--config", tmp_path / "chain.xml", *QUICK, "-o", tmp_path / "image.png"
    )
    assert "21 lines (spread); received 1 image" in result.text and (tmp_path / "image.png").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--chain", "nonsense"), "unknown chain"),
        (("--set", "calibration_lines=40", "--count", 20), "40 calibration lines"),
        (("--set", "plan_reference=brain.npy"), "only the server's operator"),
        (("--tr-ms", 1), "tr_ms must be at least"),
        (("--count", 65), "65 lines in a matrix of 64"),
        (("--coils", "many"), "coils must be a whole number"),
    ],
)
def test_a_failed_scan_names_the_cause_and_leaves_no_file(shared_server, tmp_path, options, cause):
    result = ksteer(
        "scan", "--server", f"127.0.0.1:{shared_server.port}", *QUICK, *options, "-o", tmp_path / "out.h5"
    )
    assert result.status == 1 and cause in result.text and not list(tmp_path.iterdir())


def test_the_example_is_short_and_follows_its_plans(shared_server):
    example = Path(__file__).parents[2] / "examples/follow_plans.py"
    assert len(example.read_text().splitlines()) < 30
    command = [sys.executable, example, str(shared_server.port), str(shared_server.feedback_port)]
    assert (
        subprocess.run(command, capture_output=True, text=True, check=True).stdout
        == "3 images; fallbacks: []\n"
    )


OTHER_PLANNER = """
from ksteer_gadgets.chains import reconstruction_chain
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.planning.plan import Plan, scan_id
from ksteer_gadgets.recon.direct import Direct

class Band(Gadget):
    urgent = plans = True

    def start(self):
        self.scan.publish_plan(Plan(scan=scan_id(self.scan.header), lines=range(21, 44), method="band"))

CHAIN = reconstruction_chain("A central band.", Band, Direct)
"""


def test_a_planner_from_another_package_gets_the_feedback_link(tmp_path):
    install_package(tmp_path, "band", OTHER_PLANNER, "banded = band:CHAIN")
    with serve(tmp_path, environment={"PYTHONPATH": str(tmp_path)}) as served:
        record, imaging, images = scan(
            served, "banded", Subject(HEAD[None], Physics()), patient(scout="none")
        )
    assert [plan.method for plan in record.plans] == ["band"] and len(images) == 1
    assert [readout.head.idx.kspace_encode_step_1 for readout in imaging] == list(range(21, 44))
