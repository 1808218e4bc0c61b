import ctypes
import io
import struct
import tracemalloc

import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ProtocolDeserializer, ProtocolSerializer

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import messages as m
from ksteer_gadgets.mrd.wire import DATA_TYPES, MessageReader, StreamCutError, encode
from tests.support import random_complex


def decode(raw):
    return list(iter(MessageReader(io.BytesIO(raw)).read, None))


def random_messages(seed):
    rng = np.random.default_rng(seed)
    coils, samples, dimensions = rng.integers(1, 5), rng.integers(1, 40), rng.integers(0, 4)
    pixels = rng.integers(0, 100, rng.integers(1, 4, 4)).astype(DATA_TYPES[rng.integers(1, 9)])
    return [
        m.ConfigName("näme"),
        m.ConfigText("<a>é</a>"),
        m.HeaderXml(b"<header/>"),
        m.Text("x" * rng.integers(1, 50)),
        m.Readout.from_array(
            random_complex((coils, samples), seed), rng.random((samples, dimensions)), slice=seed
        ),
        m.Image(ismrmrd.ImageHeader(), pixels, {"a<b": ["1", "&"], "é": [""]}),
        m.Waveform(ismrmrd.WaveformHeader(), rng.integers(0, 9, (coils, samples)).astype(np.uint32)),
        m.NdArray(pixels),
        m.Query(7, "gadgetron::info"),
        m.Response(7, "yes"),
        m.GadgetError("no"),
        m.Feedback("plan", rng.bytes(9)),
        m.Close(),
    ]


@pytest.mark.parametrize("seed", range(20))
def test_every_message_survives_a_round_trip(seed):
    sent = random_messages(seed)
    for original, copy in zip(sent, decode(encode(*sent)), strict=True):
        if hasattr(original, "data"):
            np.testing.assert_array_equal(copy.data, original.data, strict=True)
            assert getattr(copy, "meta", None) == getattr(original, "meta", None)
            assert encode(copy) == encode(original)
        else:
            assert copy == original


def test_ismrmrd_reads_our_stream_and_we_read_its():
    readout = m.Readout.from_array(random_complex((3, 7)), np.ones((7, 2)), slice=4)
    image = m.Image(ismrmrd.ImageHeader(), random_complex((1, 2, 3, 5)), {"Method": ["pocs"]})
    theirs = list(ProtocolDeserializer(io.BytesIO(encode(readout, image, m.Close()))).deserialize())
    assert (theirs[0].idx.slice, theirs[1].meta["Method"]) == (4, "pocs")
    written = io.BytesIO()
    serializer = ProtocolSerializer(written)
    for item in theirs:
        serializer.serialize(item)
    for original, their, back in zip((readout, image), theirs, decode(written.getvalue()), strict=True):
        np.testing.assert_array_equal(their.data, original.data)
        np.testing.assert_array_equal(back.data, original.data)


def test_a_cut_anywhere_gives_the_whole_messages_before_it():
    parts = [encode(message) for message in random_messages(3)]
    ends = set(np.cumsum([0, *map(len, parts)]))
    raw = b"".join(parts)
    for cut in range(len(raw)):
        if cut in ends:
            assert encode(*decode(raw[:cut])) == raw[:cut]
        else:
            with pytest.raises(StreamCutError):
                decode(raw[:cut])


def test_damaged_streams_raise_only_our_error():
    rng, refusals = np.random.default_rng(0), 0
    for seed in range(1500):
        raw = bytearray(encode(*random_messages(seed % 30)[1:]))
        for place in rng.integers(0, len(raw), rng.integers(1, 12)):
            raw[place] = rng.choice([0, 255, rng.integers(256)])
        try:
            decode(raw)
        except KsteerError:
            refusals += 1
    assert 200 < refusals < 1500


def with_fields(structure, **fields):
    head = structure()
    for name, value in fields.items():
        setattr(head, name, value)
    return bytes(head)


HUGE_IMAGE = with_fields(
    ismrmrd.ImageHeader, data_type=8, channels=9, matrix_size=(ctypes.c_uint16 * 3)(9999, 9999, 9)
)


@pytest.mark.parametrize(
    ("message_id", "body", "named"),
    [
        (3, struct.pack("<I", 2**32 - 1), "max_text_mb"),
        (
            1008,
            with_fields(ismrmrd.AcquisitionHeader, active_channels=9999, number_of_samples=9999),
            "max_coils",
        ),
        (
            1008,
            with_fields(ismrmrd.AcquisitionHeader, trajectory_dimensions=9999, number_of_samples=9999),
            "max_message_mb",
        ),
        (1008, with_fields(ismrmrd.AcquisitionHeader, flags=1 << 52), "compressed"),
        (1022, HUGE_IMAGE + bytes(8), "max_message_mb"),
        (1030, struct.pack("<3H2Q", 5, 1, 2, 2**60, 0), "max_message_mb"),
        (1050, b"", "Gadgetron container"),
        (999, b"", "unknown MRD message id 999"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_come_before_any_allocation(message_id, body, named):
    tracemalloc.start()
    try:
        with pytest.raises(KsteerError, match=named):
            decode(struct.pack("<H", message_id) + body)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()
