"""Echoes without a counter, and scans that hold no image that ksteer could make."""

import numpy as np
import pytest

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import Readout
from tests.scans import header, interleave, kspace_of, ksteer, lines, reconstruct, replay_file, write_hdf5

FID = np.exp(np.arange(1024) * (0.3j - 0.005))[None]


def peaks(outcome, *counters):
    unit = reconstruct(header(), lines()).pixels.max()
    return {
        tuple(getattr(image.head, name) for name in counters): round(float(image.data.max() / unit), 3)
        for image in outcome.images
    }


@pytest.mark.parametrize("order", ["train by train", "line by line"])
@pytest.mark.parametrize("flagged", [False, True])
def test_echoes_whose_counter_stays_0_are_separated(order, flagged):
    readouts, expected = [], {}
    for repetition, index in np.ndindex(2, 2):
        gains = {(repetition, index, echo): 1 + 8 * repetition + 4 * index + echo for echo in range(3)}
        echoes = [
            lines(g * kspace_of(), flagged=flagged, repetition=repetition, slice=index)
            for g in gains.values()
        ]
        readouts += interleave(*echoes) if order == "line by line" else [r for echo in echoes for r in echo]
        expected |= gains
    outcome = reconstruct(header(contrast=(0, 2), slice=(0, 1)), readouts)
    assert len(outcome.images) == 12 and peaks(outcome, "repetition", "slice", "contrast") == expected


@pytest.mark.parametrize("contrasts", [1, 2])
def test_stray_repeats_are_no_echoes(contrasts):
    rows = [32, 32, *range(64)]
    readouts = [r for n in range(contrasts) for r in lines((1 + n) * kspace_of(), rows, contrast=n)]
    outcome = reconstruct(header(contrast=(0, 1)), readouts)
    assert peaks(outcome, "contrast") == {(n,): 1 + n for n in range(contrasts)}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (
            "</encoding>",
            "<parallelImaging><multiband><multiband_factor>{}</multiband_factor></multiband>"
            "</parallelImaging>",
        ),
        (
            "</ismrmrdHeader>",
            "<userParameters><userParameterLong><name>MultiBandFactor</name><value>{}</value>"
            "</userParameterLong></userParameters>",
        ),
    ],
)
def test_multiband_is_refused_by_name(tmp_path, old, new):
    def written(factor):
        xml = header_to_xml(header()).replace(old.encode(), (new.format(factor) + old).encode())
        return write_hdf5(tmp_path / f"{factor}.h5", xml, lines())

    assert replay_file(written(1)).error() < 1e-5
    for outcome in (replay_file(raw := written(3), "--chain", "direct"), ksteer("inspect", raw)):
        assert outcome.status == 1 and "multiband scan: it excites 3 slices" in outcome.text


@pytest.mark.parametrize(
    ("made", "readouts"),
    [
        (header((1, 1024), average=(0, 3)), [Readout.from_array(FID, average=n) for n in range(4)]),
        (header(), [Readout.from_array(FID, center_sample=0)] * 4),
        (header((16, 1024)), [Readout.from_array(FID, kspace_encode_step_1=n) for n in range(16)]),
        (header((1, 64)), [Readout.from_array(kspace_of()[:, 32])]),
    ],
    ids=["single voxel", "template header", "spectroscopic image", "profile"],
)
def test_spectroscopy_is_refused_by_name(made, readouts):
    with pytest.raises(KsteerError, match=r"spectroscopy.*not an image"):
        reconstruct(made, readouts, "direct")


@pytest.mark.parametrize("chain", ["default", "pocs", "keyhole"])
def test_all_zero_data_is_refused_by_name(tmp_path, chain):
    outcome = replay_file(write_hdf5(tmp_path / "raw.h5", header(), lines(0 * kspace_of())), "--chain", chain)
    assert outcome.status == 1 and "all zeros" in outcome.text


def test_one_slice_of_zeros_is_named_and_keeps_its_place():
    outcome = reconstruct(header(), lines(0 * kspace_of()) + lines(slice=1))
    assert peaks(outcome, "slice") == {(0,): 0, (1,): 1} and "slice 0 holds only zeros" in outcome.text
