import re
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header_xml import header_to_xml, parse_header
from tests.scans import header, kspace_of, lines, phantom, reconstruct, space


def full_header():
    made = header(trajectory="epi", encoded=space(64, 128), step_1=(0, 47, 16), slice=(0, 3, 0))
    made.encodings[0].trajectory_parameters = {"rampUpTime": 100, "dwellTime": 2.5}
    made.encodings[0].calibration_mode = "separate"
    made.measurement_id, made.noise_measurement_id, made.coil_labels = "a_2", "1", ["Köpf <1>", "B"]
    made.user_parameters, made.tr_ms = {"BitsStored": 12, "gain": 0.5, "note": "é & ü"}, 4.5
    return made


def parsed(xml):
    return replace(parse_header(xml), fields={})


XML = header_to_xml(full_header()).decode()


def test_our_header_is_valid_and_reads_back():
    assert ismrmrd.xsd.CreateFromDocument(XML).encoding[0].encodingLimits.kspace_encoding_step_1.center == 16
    assert parsed(XML.encode()) == full_header()


@pytest.mark.parametrize(
    "saved",
    [
        XML.encode() + b"\0",
        XML.encode("utf-8-sig"),
        XML.encode("utf-16"),
        XML.encode("utf-16-be"),
        XML.replace("utf-8", "ISO-8859-1").encode("latin-1"),
        b"\r\n  " + XML.replace("\n", "\r\n").encode(),
        re.sub(r' xmlns="[^"]*"', "", XML).encode(),
        re.sub(r"<(/?)(?=[A-Za-z])", r"<\1m:", XML).replace("xmlns=", "xmlns:m=").encode(),
        XML.replace("<encoding>", "<!-- c --><vendor><a/></vendor><encoding>").encode(),
        XML.replace("<x>128</x>", "<x> 128.0 </x>").replace(">epi<", ">EPI<").encode(),
    ],
    ids=range(10),
)
def test_what_real_writers_do_is_forgiven(saved):
    assert parsed(saved) == full_header()


@pytest.mark.parametrize(
    "saved", [XML.encode("cp1252"), XML.encode().replace("é".encode(), b"\xe9")], ids=range(2)
)
def test_bytes_of_a_windows_code_page_are_read_and_reported(saved):
    assert replace(parsed(saved), oddities=[]) == full_header()
    assert "not UTF-8" in parsed(saved).oddities[0]


@pytest.mark.parametrize(
    ("xml", "named"),
    [
        ("Dummy XML header", "not well-formed"),
        ("<ismrmrdHeader/>", "no <encoding>"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("<a>" * 100 + "</a>" * 100, "max_xml_depth"),
        (XML.replace("<x>128</x>", "<x>1000000</x>"), "max_matrix"),
        (XML.replace("<x>128</x>", "<x>-1</x>"), "encodedSpace/matrixSize/x"),
        (XML.replace("<z>5.0</z>", "<z>5,0</z>"), "fieldOfView_mm/z"),
    ],
    ids=range(7),
)
def test_refusals_name_their_cause(xml, named):
    with pytest.raises(KsteerError, match=named):
        parse_header(xml.encode())


def test_damaged_bytes_raise_only_our_error():
    rng, refusals = np.random.default_rng(0), 0
    for _ in range(1000):
        raw = bytearray(XML.encode())
        raw[rng.integers(len(raw))] = rng.integers(256)
        try:
            parse_header(bytes(raw))
        except KsteerError:
            refusals += 1
    assert 100 < refusals < 1000


@pytest.mark.parametrize("trajectory", ["cartesian", "epi", "radial"])
def test_any_values_give_finite_images_or_our_error(trajectory):
    rng, outcomes = np.random.default_rng(1), set()
    xml = header_to_xml(
        header((16, 16), trajectory, step_1=(0, 15, 8), step_2=(0, 0, 0), average=(0, 0))
    ).decode()
    pieces = re.split(r"(?<=>)([\d.]+)(?=<)", xml)
    readouts = lines(kspace_of(phantom((16, 16)), 2))
    for _ in range(300):
        changed = list(pieces)
        for place in rng.choice(range(1, len(pieces), 2), rng.integers(1, 5)):
            changed[place] = rng.choice(
                ["", "0", "1", "2", "15", "40", "0.001", "1e30", "1e-30", "nan", "-3", "x"]
            )
        try:
            images = reconstruct(parse_header("".join(changed).encode()), readouts, "direct").images
            assert images and all(np.isfinite(image.data).all() for image in images)
            outcomes.add("image")
        except KsteerError:
            outcomes.add("refusal")
    assert outcomes == {"image", "refusal"}
