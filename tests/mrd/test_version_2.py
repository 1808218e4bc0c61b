import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import MEGABYTE, Limits
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import MessageFile, read_messages
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.mrd.wire import encode
from tests.mrd.version_2_files import (
    acquisition,
    array,
    beginning,
    block,
    floats,
    opening,
    record,
    text,
    varint,
    vector,
)
from tests.scans import (
    along,
    header,
    ksteer,
    lines,
    reconstruct,
    replay_file,
    space,
    spokes,
    stored_images,
    volume_images,
    volume_lines,
    write_hdf5,
)
from tests.support import assert_close, public_data, random_complex

RELEASES = ("2.0", "2.1", "2.2.0", "2.2.1")
SMALL = Limits(max_message_mb=1, max_text_mb=1, max_coils=4)
READOUT = Readout.from_array(random_complex((2, 4)), np.arange(8.0).reshape(4, 2))
WAVEFORM = b"\1\7\1\2\5" + varint(300)
IMAGE = b"\3" + floats([0, 1, 0]) + b"\1\1\1\2\3\4" + b"\1" + text("Echo") + b"\1\0\5"
START = opening(header())


def saved(tmp_path, content):
    (path := tmp_path / "scan.mrd").write_bytes(content)
    return path


def messages_in(tmp_path, content):
    return list(MessageFile(saved(tmp_path, content), limits=SMALL))


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("kind", ["cartesian", "radial"])
def test_each_schema_gives_its_version_1_twin(tmp_path, release, kind):
    fields = {"acquisition_time_stamp": 12345, "sample_time_us": 2.5, "position": (0, 0, -3.5)}
    fields |= {"user": range(8), "user_int": (-70000,)}
    readouts = (
        lines(**fields) if kind == "cartesian" else along(spokes(np.arange(101) * np.pi / 101), **fields)
    )
    made, items = header(trajectory=kind), [acquisition(readout, release) for readout in readouts]
    path = saved(tmp_path, opening(made, release) + block(items[0]) + block(*items[1:]) + b"\0")
    assert encode(*list(read_messages(path))[1:]) == encode(*readouts)
    assert_close(replay_file(path).pixels, reconstruct(made, readouts).pixels)


def test_the_header_waveforms_and_images_take_version_1s_names(tmp_path):
    xml, waveform, image = messages_in(tmp_path, START + block(WAVEFORM, b"\4" + text("skip"), IMAGE) + b"\0")
    assert parse_header(xml.xml).fields == {
        "measurementInformation/seriesDate": "1970-01-02",
        "measurementInformation/seriesTime": "01:00:00",
        "measurementInformation/patientPosition": "HFS",
        "sequenceParameters/TR": "7.3",
        "sequenceParameters/sequence_type": "a<é",
    }
    assert (waveform.head.waveform_id, waveform.data.tolist()) == (7, [[5, 300]])
    assert (image.data.tolist(), image.meta) == ([[[[-2, 2]]]], {"Echo": ["-3"]})
    assert (image.head.read_dir[:], image.head.matrix_size[:]) == ([0, 1, 0], [2, 1, 1])


def test_a_trajectory_in_version_1s_order_is_recognised(tmp_path):
    content = START + block(acquisition(READOUT, trajectory=READOUT.trajectory)) + b"\0"
    assert np.array_equal(messages_in(tmp_path, content)[1].trajectory, READOUT.trajectory)


def test_a_pipe_that_is_cut_gives_a_marked_image(tmp_path):
    content = START + block(*map(acquisition, lines()))
    command = [sys.executable, "-m", "ksteer_server", "replay", "-", "-o", tmp_path / "out.h5"]
    done = subprocess.run(command, input=content[:-5000], capture_output=True, check=True)
    assert b"it ends without an end marker, after 61 whole readouts" in done.stderr
    assert "Incomplete" in stored_images(tmp_path / "out.h5")[0].meta


def with_header(kind, *types):
    return beginning(list(types), header=kind, data={"stream": {"items": []}})


REFUSALS = {
    "version 2 of yardl": b"yardl\2\0\0\0\0",
    "damaged: Expecting": b"yardl\1\0\0\0" + text("{"),
    "damaged: maximum recursion": b"yardl\1\0\0\0" + text("[" * 100_000),
    "no MRD scan: it holds noiseCovariance": beginning([], noiseCovariance="string"),
    "schema lacks 'Absent'": with_header("Mrd.Absent"),
    "a text in the schema .* max_text_mb": b"yardl\1\0\0\0" + varint(2**40),
    "the header is .* max_text_mb": with_header(vector("uint8")) + varint(2**60),
    "nesting of the header .* max_xml_depth": with_header("A", record("A", again="A")),
    "nesting .* max_xml_depth": with_header("A", {"name": "A", "type": "A"}),
    "empty or unknown type": with_header(vector("A"), record("A")) + b"\x7f",
    "fixed length": with_header(vector(vector("uint8", length=0))) + b"\x7f",
    "0 to 32 dimensions": with_header(array("uint8", 2**40)),
    "more than 64 bits": START + b"\xff" * 11,
    "case 9 of a union": START + block(b"\x09"),
    "after its end marker": START + b"\0" + block(WAVEFORM),
    "a message is .* max_message_mb": START + block(b"\1\7" + varint(2**10) * 2),
    "max_message_mb": START + block(b"\1\7\0" + varint(2**60)),
    "max_coils": START + block(acquisition(READOUT.replace(random_complex((5, 4))))),
    "kspaceEncodeStep1 is 65536": START + block(acquisition(READOUT, line=2**16)),
    "numberOfSamples is 65536": START + block(b"\1\7\1" + varint(2**16) + bytes(2**16)),
    "phase offsets": START + block(acquisition(READOUT, phase=np.ones(4, "f4"))),
    "trajectory of shape": START + block(acquisition(READOUT, trajectory=np.ones((2, 3), "f4"))),
    "holds reconData items": START + block(b"\2" + text("")),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_their_cause_and_allocate_little(tmp_path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(KsteerError, match=cause):
            messages_in(tmp_path, REFUSALS[cause])
        assert tracemalloc.get_traced_memory()[1] < 4 * MEGABYTE
    finally:
        tracemalloc.stop()


def test_the_matrix_is_limited(tmp_path):
    content = opening(header(encoded=space(64, 10**6))) + block(acquisition(READOUT)) + b"\0"
    assert "max_matrix" in replay_file(saved(tmp_path, content)).text


def test_every_truncation_gives_the_whole_messages_before_it(tmp_path):
    items = [acquisition(READOUT), WAVEFORM, IMAGE]
    content = START + block(*items) + b"\0"
    whole = messages_in(tmp_path, content)
    ends = [len(START), *(len(START + block(*items[:count])) for count in (1, 2, 3))]
    for length in (*range(5, len(START) - 80, 97), *range(len(START) - 80, len(content))):
        file = MessageFile(saved(tmp_path, content[:length]))
        assert encode(*file) == encode(*whole[: sum(end <= length for end in ends)])
        assert file.is_cut


@pytest.mark.parametrize("seed", range(len(RELEASES)))
def test_mutations_are_read_or_refused_cleanly(tmp_path, seed):
    rng, release, refusals = np.random.default_rng(seed), RELEASES[seed], 0
    content = opening(header(), release) + block(acquisition(READOUT, release), WAVEFORM, IMAGE) + b"\0"
    # Other type names leave the schema's JSON whole, so that the decoder and the mapping meet the damage.
    names = [b'"string"', b'"uint32"', b'"uint64"', b'"int32" ', b"null    ", b'"date"  ', b"[]      "]
    places = [index for index in range(len(content)) if content[index : index + 8] in names]
    for trial in range(300):
        mutated = bytearray(content)
        if trial % 3:
            mutated[rng.integers(5 if trial % 3 == 1 else len(content) - 250, len(content))] = rng.integers(
                256
            )
        else:
            place = rng.choice(places)
            mutated[place : place + 8] = names[rng.integers(len(names))]
        try:
            encode(*messages_in(tmp_path, mutated))
        except KsteerError:
            refusals += 1
    assert 50 < refusals < 280


def partitions_beyond_limits(acquired, flagged):
    """16 partitions, of which the header declares 12 and `acquired` are not zeros."""
    made = header(encoded=space(32, 32, 16), recon=space(32, 32, 16), step_2=(0, 11, 8))
    readouts = volume_lines(volume_images())
    for readout in readouts:
        idx = readout.head.idx
        readout.data *= idx.kspace_encode_step_2 < acquired
        if idx.kspace_encode_step_1 == 31 and idx.kspace_encode_step_2 in flagged:
            readout.head.flags = flags.LAST_IN_SLICE | flags.LAST_IN_REPETITION
    return made, readouts


@pytest.mark.parametrize("frame_end", ["auto", "counters"])
@pytest.mark.parametrize(("acquired", "flagged"), [(11, range(16)), (16, range(16)), (12, [11])])
def test_partitions_beyond_the_limits_give_no_second_volume(acquired, flagged, frame_end):
    outcome = reconstruct(*partitions_beyond_limits(acquired, flagged), "direct", frame_end=frame_end)
    kspace = to_kspace(volume_images(), (1, 2, 3))
    kspace[:, acquired:] = 0
    images = np.fft.fftshift(np.fft.ifftn(kspace, axes=(1, 2, 3)), (1, 2, 3))
    assert outcome.error(np.linalg.norm(images, axis=0)) < 1e-4


def test_zeros_after_the_flagged_last_line_give_no_second_image():
    padding = lines(np.zeros((4, 64, 64)), range(48, 64), flagged=False)
    outcome = reconstruct(header(step_1=(0, 47, 32)), [*lines(rows=range(48)), *padding])
    assert outcome.error() < 0.05 and "zeros after a frame's end" in outcome.text


def test_a_real_low_field_scan_gives_one_volume_in_either_version(tmp_path):
    path = saved(tmp_path, public_data("data/scanner/lowfield_rare.mrd").read_bytes())
    zero_filled = np.load(public_data("data/scanner/lowfield_rare.expected.npy"))
    assert replay_file(path, "--chain", "direct").error(zero_filled) < 1e-5
    outcome = replay_file(path)
    # The default estimates the three partitions that were skipped.
    assert outcome.error(zero_filled) < 0.25 and "WARNING" not in outcome.text
    assert outcome.images[0].head.field_of_view[:] == [160, 160, 160]
    xml, *readouts = read_messages(path)
    twin = replay_file(write_hdf5(tmp_path / "twin.h5", xml.xml, readouts))
    assert relative_error(twin.pixels, outcome.pixels) < 1e-3
    assert "MRD version 2" in ksteer("inspect", path).text
