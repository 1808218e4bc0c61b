"""The server as stock clients meet it."""

import io
import json
import socket

import ismrmrd
import numpy as np
import pytest

from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.messages import Close, ConfigName, ConfigText, Image, Query, Response, Text, Waveform
from ksteer_gadgets.mrd.wire import MessageReader, encode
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
    write_hdf5,
    xml_of,
)
from tests.support import public_data


def parameters(**values):
    return Text(json.dumps({"version": "1.1.0", "parameters": values}))


@pytest.mark.parametrize(
    "name",
    [
        "gtclient_configfile_to_server",
        "pyclient_configfile_to_server",
        "gtclient_to_gadgetron",
        "gadgetron_to_external",
    ],
)
def test_captured_clients_get_the_image_that_gadgetron_gave(shared_server, name):
    expected = MessageReader(
        io.BytesIO(public_data("captures/external_to_gadgetron.bin").read_bytes())
    ).read()
    outcome = send(shared_server.port, public_data(f"captures/{name}.bin").read_bytes())
    np.testing.assert_allclose(outcome.pixels, expected.data.squeeze(), atol=1e-6)
    assert bool(outcome.text) == (name != "gadgetron_to_external")


@pytest.mark.parametrize("flagged", [True, False])
def test_each_image_leaves_while_the_scan_goes_on(shared_server, flagged):
    with Connection.open("127.0.0.1", shared_server.port, 120) as client:
        client.send(ConfigName("direct"), xml_of(header()))
        for repetition in range(3):
            client.send(*lines(flagged=flagged, repetition=repetition))
            assert client.receive().head.repetition == repetition
        client.send(Close())
        assert client.receive() == Close()


def test_bytes_may_arrive_in_any_pieces(shared_server):
    payload = stream(header((8, 8)), lines(kspace_of(phantom((8, 8)), 1)))
    with connect(shared_server.port) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(payload), 3):
            client.sendall(payload[start : start + 3])
        assert replies(client).error(phantom((8, 8))) < 1e-5


def test_waveforms_change_nothing_and_are_not_echoed(shared_server):
    breathing = Waveform(ismrmrd.WaveformHeader(waveform_id=2), np.ones((1, 20), np.uint32))
    outcome = send(shared_server.port, stream(header(), [m for line in lines() for m in (breathing, line)]))
    assert outcome.error() < 1e-5
    assert {type(message) for message in outcome.messages} == {Text, Image, Close}


def test_json_parameters_choose_chain_and_settings(shared_server):
    chosen = parameters(
        config="pocs", customconfig="direct", pixels="int16", pixelscale="1000", sendoriginal="False"
    )
    outcome = send(shared_server.port, stream(header(), [chosen, *lines()], "openrecon"))
    assert (outcome.pixels.dtype, outcome.pixels.max()) == (np.int16, round(1000 * phantom().max()))
    assert outcome.images[0].meta["Method"] == ["direct"]
    assert "no setting 'sendoriginal'" in outcome.text


def test_queries_and_the_noise_look_up(shared_server):
    outcome = send(shared_server.port, encode(Query(5, "ismrmrd::version"), Query(6, "other"), Close()))
    assert outcome.messages == (Response(5, ismrmrd.__version__), Response(6, "Unknown query"), Close())
    look_up = "<configuration><gadget><classname>NoiseSummaryGadget</classname></gadget></configuration>"
    assert send(shared_server.port, encode(ConfigText(look_up), Close())).messages == (Close(),)


BAD = {
    "unknown chain 'os:system'": stream(header(), lines(), "os:system"),
    "unknown chain '../pocs'": stream(header(), lines(), "../pocs"),
    "line counter 200": stream(header(), [lines()[0].replace(kspace_encode_step_1=200), *lines()]),
    "not well-formed": stream(b"<a>", lines()),
    "before the MRD header": encode(ConfigName("direct"), *lines(), Close()),
    "second header": stream(header(), [*lines()[:3], xml_of(header())]),
    "unknown MRD message id 4660": stream(header(), [])[:-2] + b"\x34\x12" + bytes(1 << 22),
    "setting pixels must be": stream(header(), [parameters(pixels="int3"), *lines()]),
    "JSON parameters cannot be read": stream(header(), [Text("{oops"), *lines()]),
    "only the server's operator": stream(header(), [parameters(plan_reference="a.npy")], "planned-pocs"),
    "max_frame_mb": stream(
        header(encoded=space(8000, 64, 8000)), [r.replace(kspace_encode_step_2=9) for r in lines()]
    ),
    "middle of a message": stream(header(), lines())[:5000],
}


@pytest.mark.parametrize("named", BAD)
def test_bad_input_gets_a_clear_error_and_the_server_goes_on(shared_server, named):
    error = send(shared_server.port, BAD[named]).messages[-2]
    assert isinstance(error, Text)
    assert "ERROR" in error.text and named in error.text
    assert send(shared_server.port, stream(header(), lines())).error() < 1e-5


def test_frames_before_a_bad_readout_are_not_lost(shared_server):
    outcome = send(
        shared_server.port, stream(header(), [*lines(), lines(repetition=1)[0].replace(encoding_space_ref=3)])
    )
    assert outcome.error() < 1e-5
    assert "encoding space 3" in outcome.text


@pytest.mark.parametrize("cut", [0, 1026, 1500, 5000])
def test_a_connection_that_ends_early_leaves_the_next_scan_alone(shared_server, cut):
    payload = stream(header(), lines())
    with connect(shared_server.port) as client:
        client.sendall(payload[:cut])
    assert send(shared_server.port, payload).error() < 1e-5


def test_replay_against_the_server_matches_replay_in_process(shared_server, tmp_path):
    path, server = write_hdf5(tmp_path / "raw.h5", header(), lines()), f"127.0.0.1:{shared_server.port}"
    local = replay_file(path, "--set", "output=phase")
    np.testing.assert_array_equal(
        replay_file(path, "--set", "output=phase", "--server", server).pixels, local.pixels
    )
    failed = replay_file(path, "--chain", "nothing", "--server", server)
    assert (failed.status, failed.text.count("\n")) == (1, 1)
    assert "unknown chain 'nothing'" in failed.text
