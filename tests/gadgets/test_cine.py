"""Gated cine, and series whose frames calibrate each other."""

import numpy as np
import pytest

from tests.scans import (
    along,
    coil_images,
    errors,
    header,
    kspace_of,
    lines,
    phantom,
    reconstruct,
    send,
    spokes,
    stream,
)


def beating(fraction):
    """A bright disc swells and shrinks."""
    y, x = np.indices((64, 64)) - 34
    disc = 0.5 - 0.5 * np.tanh(np.hypot(y, x) - 7 - 2.5 * np.sin(2 * np.pi * fraction))
    return (phantom() * (1 - disc) + disc).astype(np.float32)


def gated(rows, beats_ticks, stamped=True, **fields):
    """Each beat reads four lines over and over, one every two ticks."""
    readouts, trigger = [], 5000
    for start, length in zip(range(0, len(rows), 4), beats_ticks, strict=False):
        for n, since in enumerate(range(0, length - length % 8, 2)):
            row = rows[start + n % 4]
            (readout,) = lines(
                kspace_of(beating(since / length)), [row], flagged=False, phase=n // 4, **fields
            )
            stamps = {"acquisition_time_stamp": trigger + since, "physiology_time_stamp": (since, 0, 0)}
            readouts.append(readout.replace(**stamps) if stamped else readout)
        trigger += length
    return readouts


BEATS = [96, 112, 128, 104] * 4


@pytest.mark.parametrize("rows", [range(64), [row for row in range(64) if row % 2 or 24 <= row < 40]])
def test_a_gated_cine_is_binned_to_the_requested_phases(shared_server, rows):
    made = header(phase=(0, 15), slice=(0, 1))
    made.user_parameters["RetroGatedImages"] = 10
    outcome = send(shared_server.port, stream(made, gated(rows, BEATS) + gated(rows, BEATS[::-1], slice=1)))
    assert [(image.head.slice, image.head.phase) for image in outcome.images] == list(np.ndindex(2, 10))
    assert errors(outcome, [beating((phase + 0.5) / 10) for phase in range(10)] * 2).max() < 0.025
    stamps = [image.head.physiology_time_stamp[0] for image in outcome.images[:10]]
    np.testing.assert_allclose(np.diff(stamps), 11, atol=1)


def test_golden_angle_spokes_go_to_the_phase_in_which_they_fell():
    paths, readouts = spokes(np.arange(480) * np.pi * 0.618034), []
    for n, path in enumerate(paths):
        images = coil_images(beating((n % 40 // 10 + 0.5) / 4), 2)
        readouts += [
            r.replace(flags=0, kspace_encode_step_1=n, physiology_time_stamp=(n % 40, 0, 0))
            for r in along(path[None], images)
        ]
    outcome = reconstruct(header(trajectory="radial"), readouts, cardiac_phases=4)
    assert errors(outcome, [beating((phase + 0.5) / 4) for phase in range(4)]).max() < 0.05


@pytest.mark.parametrize("settings", [{}, {"cardiac_phases": 10}])
def test_without_time_stamps_a_part_filled_phase_gives_no_image(settings):
    outcome = reconstruct(header(phase=(0, 15)), gated(range(64), BEATS, stamped=False), **settings)
    assert [image.head.phase for image in outcome.images] == list(range(12))
    assert "cardiac phase 12 gives no image" in outcome.text


def test_phases_that_are_undersampled_by_design_are_kept():
    rows = [range(64)] * 2 + [[row for row in range(64) if row % 2 or 24 <= row < 40]] * 2
    readouts = [r for phase in range(4) for r in lines(rows=rows[phase], flagged=False, phase=phase)]
    assert len(reconstruct(header(), readouts).images) == 4
