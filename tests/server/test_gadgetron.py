"""Plays Gadgetron's side for both kinds of external, with the real PyPI launcher for `execute`."""

import contextlib
import os
import socket
import subprocess
import sys
from xml.etree import ElementTree

import ismrmrd
import numpy as np
import pytest

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chains import chain_names
from ksteer_gadgets.mrd.messages import Close, ConfigText, GadgetError, Image, Readout, Text, Waveform
from ksteer_gadgets.mrd.wire import MessageReader, encode
from ksteer_gadgets.planning.carriers import carried_plan
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.feedback import PlanReceiver
from tests.scans import connect, header, kspace_of, ksteer, lines, phantom, replies, xml_of
from tests.sequences.test_moving_head import error as distance
from tests.sequences.test_moving_head import scanned, simulator, step


def configuration(**properties):
    inner = "".join(f'<property name="{name}" value="{value}" />' for name, value in properties.items())
    return ConfigText(f'<?xml version="1.0"?>\n<configuration>{inner}</configuration>')


@contextlib.contextmanager
def launched(target, **environment):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(120)
        port = str(listener.getsockname()[1])
        command = [sys.executable, "-m", "gadgetron", port, "ksteer_gadgets.gadgetron", target]
        with subprocess.Popen(command, env=os.environ | environment) as process:
            try:
                with listener.accept()[0] as peer:
                    peer.settimeout(120)
                    yield peer
                assert process.wait(60) == 0
            finally:
                process.kill()


@pytest.fixture(params=["execute", "connect"])
def external(request, shared_server):
    def run(chain, messages, made=None, **properties):
        opening = (configuration(chain=chain, **properties), xml_of(made or header()))
        with (
            launched(chain.replace("-", "_"))
            if request.param == "execute"
            else connect(shared_server.port) as peer
        ):
            peer.sendall(encode(*opening, *messages, Close()))
            outcome = replies(peer)
        assert outcome.messages.count(Close()) == 1
        assert not any(isinstance(message, Text) for message in outcome.messages)
        return outcome

    return run


def test_properties_become_settings_and_int16_is_avoided(external):
    ecg = Waveform(ismrmrd.WaveformHeader(), np.ones((1, 4), np.uint32))
    rows = [row for row in range(64) if row % 2 or 24 <= row < 40]
    outcome = external("pocs", [ecg, *lines(rows=rows)], pixels="int16", stray=1)
    assert outcome.error() < 0.02
    assert outcome.pixels.dtype == np.uint16
    assert isinstance(outcome.messages[0], Waveform)
    assert "stray" in outcome.images[0].meta["Warnings"][0]


def test_errors_go_as_message_8(external):
    error, _ = external("no-such-chain", lines()).messages
    assert isinstance(error, GadgetError)
    assert "unknown chain" in error.text


def test_the_planner_alone_sends_readouts_on_and_its_plan_in_band(external):
    outcome = external("plan-lines", lines(), plan_carrier="waveform", line_count=20)
    assert encode(*(m for m in outcome.messages if isinstance(m, Readout))) == encode(*lines())
    assert [len(plan) for plan in map(carried_plan, outcome.messages) if plan] == [20]


def test_an_executed_planner_opens_the_configured_feedback_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    made = header()
    made.measurement_id = "scan-1"
    with (
        launched("planned_pocs", KSTEER_FEEDBACK_PORT=str(port)) as peer,
        PlanReceiver("127.0.0.1", port, "scan-1") as plans,
    ):
        peer.sendall(encode(configuration(line_count=20), xml_of(made), *lines()))
        plan = plans.wait(Plan(lines=[0]), 100, frame=1)
        peer.sendall(encode(*lines(rows=plan.lines, repetition=1), Close()))
        assert (len(plan), len(replies(peer).images)) == (20, 2)


def test_the_process_ends_when_gadgetron_vanishes():
    with launched("direct") as peer:
        peer.sendall(encode(ConfigText('<?xml version="1.0"?>\n'), xml_of(header()), *lines()))
        with peer.makefile("rb") as incoming:
            assert isinstance(MessageReader(incoming).read(), Image)


def test_chain_xml_is_installed_for_every_chain_and_edits_are_kept(tmp_path):
    assert ksteer("gadgetron", tmp_path, "--server", "127.0.0.1:9123", "--set", "line_count=20").status == 0
    assert len(list(tmp_path.iterdir())) == 4 * len(chain_names())
    executed = ElementTree.parse(tmp_path / "ksteer_planned_pocs.xml").find("stream/external")
    assert executed.find("execute").attrib == {
        "name": "ksteer_gadgets.gadgetron",
        "target": "planned_pocs",
        "type": "python",
    }
    assert {p.get("name"): p.get("value") for p in executed.iter("property")} == {
        "chain": "planned-pocs",
        "line_count": "20",
    }
    stock = ElementTree.parse(tmp_path / "ksteer_pocs_connect_stock.xml").find("stream")
    assert [node.tag for node in stock] == ["gadget", "external", "gadget"]
    assert stock.find("external/connect").get("port") == "9123"
    assert "--force" in ksteer("gadgetron", tmp_path).text


@pytest.mark.parametrize("kind", ["execute", "connect"])
def test_a_frame_is_steered_in_band_with_no_readout_ahead_of_its_first_part(shared_server, kind):
    properties = configuration(chain="planned-pocs", target_error=0.02, plan_carrier="waveform")
    kspace, acquired = kspace_of(), []
    with launched("planned_pocs") if kind == "execute" else connect(shared_server.port) as peer:
        peer.sendall(encode(properties, xml_of(header())))
        with peer.makefile("rb") as incoming:
            reader = MessageReader(incoming)
            while plan := carried_plan(message := reader.read()):
                if not plan.frame:
                    acquired += plan.lines
                    peer.sendall(encode(*lines(kspace, plan.lines, flagged=not plan.more)))
            peer.sendall(encode(Close()))
            assert list(iter(reader.read, None))[-1] == Close()
    assert len(acquired) < 48 and relative_error(message.data[0, 0], phantom()) < 0.024
    assert float(message.meta["EstimatedError"][0]) < 0.024


def test_no_shipped_chain_needs_the_storage_server(tmp_path):
    assert ksteer("gadgetron", tmp_path).status == 0
    assert not [path.name for path in tmp_path.iterdir() if "NoiseAdjust" in path.read_text()]


def test_gadgetrons_own_fft_gets_all_shots_together_and_lines_that_it_does_not_alias(tmp_path):
    assert ksteer("gadgetron", tmp_path).status == 0
    chain = ElementTree.parse(tmp_path / "ksteer_plan_lines_stock.xml")
    properties = {node.get("name"): node.get("value") for node in chain.iter("property")}
    assert properties["ignore_segment"] == "true" and properties["line_method"] == "eq12"


@pytest.mark.parametrize("external", ["execute"], indirect=True)
def test_a_head_that_moves_is_corrected(external):
    (image,) = external("default", scanned(step), simulator().header).images
    assert distance(image) < 0.07 and float(image.meta["MotionMm"][0]) > 7
