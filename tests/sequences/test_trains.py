"""MPRAGE and turbo spin echo: their files, and the way from those to an image and a top-up."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.arrays import plain_header
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_sequences.head import drawn_head
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.definitions import recorded_protocol
from ksteer_sequences.pulseq.trains import train_sequence
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.seq_contrast import header_of
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.train_simulator import TrainSimulator
from tests.scans import ksteer, stored_images

SMALL = {"rows": 34, "columns": 28, "oversampling": 1}
MOVE = np.array([4, -3, 2, 0.03, -0.04, 0.05])


def still(times):
    return np.zeros((len(times), 6))


def played(seq, course, name="raw.h5"):
    """As a stock interpreter leaves the readouts: no counters, under a header that says nothing true."""
    sequence = read_sequence(seq)
    protocol = TrainProtocol(**recorded_protocol(sequence))
    shape = protocol.volume_shape
    head = drawn_head(shape, (shape[0] * protocol.thickness_mm, *protocol.fov_mm[1:]))
    with Hdf5Writer(raw := seq.with_name(name)) as writer:
        writer.write(HeaderXml(header_to_xml(plain_header((8, 8)))))
        for readout in TrainSimulator(sequence, head, Physics(coils=6)).readouts(course):
            writer.write(Readout.from_array(readout.data, flags=readout.head.flags & flags.NOISE))
    return raw


def replayed(raw, seq, *options):
    result = ksteer("replay", raw, "--seq", seq, "-o", images := raw.with_name("images.h5"), "-f", *options)
    assert result.status == 0, result.text
    found = sorted(stored_images(images), key=lambda image: image.head.slice)
    return np.array([image.data for image in found]), result.text


def places(readouts):
    return [
        (one.fields.get("kspace_encode_step_2", 0), one.fields["kspace_encode_step_1"]) for one in readouts
    ]


@pytest.mark.parametrize("order", ["linear", "spread"])
def test_mprage_has_a_scout_guide_lines_and_its_centre_at_ti(order):
    protocol = TrainProtocol.usual("mprage", **SMALL, partitions=21, order=order, ti_ms=700, dummy_shots=0)
    sequence = train_sequence("mprage", protocol)
    layout = layout_of(sequence)
    scout, guides, lines = (
        [
            one
            for one in layout.readouts
            if one.fields["flags"] & (flags.CALIBRATION | flags.NAVIGATOR) == flag
        ]
        for flag in (flags.CALIBRATION, flags.NAVIGATOR, 0)
    )
    assert sorted(places(lines)) == [(z, y) for z in range(21) for y in range(1, 34, 2)]
    assert sorted(places(scout)) == [(z, y) for z in range(20) for y in range(5, 29)]
    assert places(guides) == [(15, 19), (8, 23), (6, 12), (13, 13)] * 17
    assert [one.fields["segment"] for one in lines] == np.repeat(range(17), 21).tolist()
    assert (len({y for _, y in places(lines[:21])}) > 8) == (order == "spread")
    ends_s = np.cumsum(list(sequence.block_durations.values()))
    is_inversion = [
        events[1] and sequence.rf_library.type[events[1]] == "i" for events in sequence.block_events.values()
    ]
    inversions_s = ends_s[np.flatnonzero(is_inversion)] - 8.03e-3
    centre = lines[places(lines).index((10, 17))]
    assert np.diff(inversions_s) == pytest.approx(2.3)
    excited_s = centre.end_s - centre.since_excitation_s[-1]
    assert excited_s - inversions_s[centre.fields["segment"]] == pytest.approx(0.7, abs=5e-5)
    header = header_of(sequence, layout)
    assert (header.tr_ms, header.ti_ms, header.flip_angle_deg) == (2300, [700], pytest.approx(9, abs=0.1))


@pytest.mark.parametrize(
    "given",
    [
        {"te_ms": 12, "slices": 3, "averages": 2},
        {"te_ms": 45, "slices": 2, "navigators": True, "acceleration": 2},
        {"te_ms": 60, "slices": 1, "echo_spacing_ms": 12},
        {"te_ms": 25, "partitions": 6, "navigators": True},
    ],
)
def test_tse_refocuses_every_line_once_and_the_centre_at_te(given):
    protocol = TrainProtocol.usual("tse", **SMALL, echo_train_length=5, tr_ms=600, **given)
    sequence = train_sequence("tse", protocol)
    assert sequence.check_timing()[0]
    layout = layout_of(sequence)
    lines = [one for one in layout.imaging if not one.fields["flags"] & flags.CALIBRATION]
    rows = [y for y in range(34) if (y - 17) % protocol.acceleration == 0 or -12 <= y - 17 < 12]
    wanted = [(z, y) for z in range(protocol.partitions) for y in rows]
    assert sorted(places(lines)) == sorted(wanted * protocol.slices * protocol.averages)
    assert max(one.dephasing_s[14] for one in layout.readouts) < 2e-5
    assert max(np.abs(one.trajectory[14, 0]) for one in layout.readouts) < 1e-4
    centre = lines[places(lines).index((protocol.partitions // 2, 17))]
    assert 1e3 * centre.since_excitation_s[14] == pytest.approx(given["te_ms"], abs=0.1)
    assert header_of(sequence, layout).tr_ms == pytest.approx(600, abs=0.05)


def test_the_rf_energy_is_relative_to_the_default(tmp_path):
    def printed(*options):
        result = ksteer(
            "sequence",
            "tse",
            "-o",
            tmp_path / "tse.seq",
            "-f",
            "--slices",
            2,
            "--columns",
            16,
            "--fov-y-mm",
            256,
            *options,
        )
        assert "predicted stimulation" in result.text and "SAR is not checked" in result.text
        return [float(value) for value in re.findall(r"(?:energy|power) ([\d.]+)", result.text)]

    assert printed() == [0.1, 0.1]
    assert printed("--tr-ms", 1000, "--averages", 2) == [0.2, 0.4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("mprage", "--ti-ms", 100), "ti_ms must be at least"),
        (("mprage", "--tr-ms", 1000), "tr_ms must be at least"),
        (("mprage", "--slices", 2), "either --partitions or --slices"),
        (("tse", "--tr-ms", 500), "tr_ms must be at least"),
        (("tse", "--te-ms", 1), "te_ms must be at least"),
        (("tse", "--te-ms", 900, "--echo-spacing-ms", 20), "te_ms must be at most 240"),
        (("tse", "--averages", 1000), "limit of 200000 readouts"),
        (
            (
                "tse",
                "--matrix",
                32,
                "--slices",
                1,
                "--max-slew-t-per-m-s",
                400,
                "--max-gradient-mt-per-m",
                80,
            ),
            "stimulate",
        ),
    ],
)
def test_what_cannot_be_played_is_refused(tmp_path, options, message):
    result = ksteer("sequence", *options, "-o", tmp_path / "scan.seq")
    assert result.status == 1 and message in result.text and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "spoiled"),
    [
        (("mprage", "--matrix", 32, "--partitions", 20, "--oversampling", 1), "8"),
        (
            (
                "tse",
                "--matrix",
                48,
                "--slices",
                2,
                "--echo-train-length",
                4,
                "--navigators",
                "yes",
            ),
            "8 of slice 0, 8 of slice 1",
        ),
    ],
)
def test_a_top_up_repeats_the_shot_with_a_nod(tmp_path, options, spoiled):
    first, second = tmp_path / "first.seq", tmp_path / "second.seq"
    assert ksteer("sequence", *options, "-o", first).status == 0
    truth, said = replayed(quiet := played(first, still, "still.h5"), first)
    assert "WARNING" not in said and "correct" not in said
    assert "needs no top-up" in ksteer("plan", "--top-up", quiet, first, "--seq", second).text
    raw = played(first, lambda times: np.outer((times > 8.35) & (times < 8.7), 3 * MOVE))
    assert f"shots to repeat: {spoiled};" in ksteer("plan", "--top-up", raw, first, "--seq", second).text
    assert len(layout_of(read_sequence(second)).readouts) < len(layout_of(read_sequence(first)).readouts) / 10
    joined, said = replayed(raw, first, "--join", played(second, still, "again.h5"), second)
    assert "replaced by their repeats" in said and "WARNING" not in said
    plain, _ = replayed(raw, first, "--set", "correct_motion=false")
    assert relative_error(joined, truth) < min(0.04, relative_error(plain, truth) / 2)


def test_the_inversion_is_adiabatic():
    sequence = train_sequence("mprage", TrainProtocol.usual("mprage", rows=8, columns=8, navigators=False))
    pulse = sequence.get_block(1).rf
    gains, offsets_hz = (each.ravel() for each in np.meshgrid([0.6, 1, 1.3], [-300, 0, 300]))
    along = np.tile([0.0, 0, 1], (9, 1))
    for hz in pulse.signal:
        fields = np.column_stack([gains * hz.real, gains * hz.imag, offsets_hz])
        along = Rotation.from_rotvec(2 * np.pi * 1e-5 * fields).apply(along)
    assert along[:, 2].max() < -0.95 and np.abs(pulse.signal).max() / sequence.system.gamma < 18e-6
