"""Without a deadline, a chain's images do not depend on how fast its readouts arrive."""

import numpy as np
import pytest

from ksteer_gadgets.chains import chain_names
from tests.scans import header, kspace_of, ksteer, lines, phantom, replay_file, stored_images, write_hdf5

RECONSTRUCTIONS = [name for name in chain_names() if not name.startswith(("plan-", "supervised"))]
REGULAR_LINES = [row for row in range(64) if row % 2 == 0 or 20 <= row < 44]
STEERING = ("--set", "target_error=0.08", "--set", "repeat_spoiled=true")
MOTION = ("--twitch-shots", 2, "--shot-readouts", 4, "--navigators", "yes")


def assert_same_images(found, expected):
    assert {image.head.repetition for image in expected} >= {0, 1, 2}
    for image, other in zip(found, expected, strict=True):
        assert abs(image.data - other.data).max() <= 1e-3 * abs(other.data).max()
        for name in ("RepeatedReadouts", "SpoiledShots", "EstimatedError", "Warnings"):
            assert image.meta.get(name) == other.meta.get(name)


@pytest.mark.parametrize(
    ("chain", "is_steered"),
    [
        *((name, False) for name in RECONSTRUCTIONS if name != "grappa"),
        ("planned-pocs", True),
        ("planned-focuss", True),
    ],
)
def test_a_paced_scan_a_burst_and_a_replay_give_the_same_images(shared_server, tmp_path, chain, is_steered):
    raw, paced = tmp_path / "raw.h5", tmp_path / "paced.h5"
    server = ("--server", f"127.0.0.1:{shared_server.port}")
    method = ("--chain", chain, *STEERING * is_steered, *("--set", "block_frames=1") * ("fmri" in chain))
    subject = ("--matrix", 48, "--coils", 3, "--frames", 3, "--motion-px", 2, *MOTION * is_steered)
    loop = ("--deadline-ms", 60000, *("--count", 24) * (not is_steered))
    scanned = ksteer("scan", *server, *method, *subject, *loop, "--raw", raw, "-o", paced)
    assert scanned.status == 0, scanned.text
    for outcome in (replay_file(raw, *method, *server), replay_file(raw, *method)):
        assert outcome.status == 0, outcome.text
        assert_same_images(outcome.images, stored_images(paced))


@pytest.mark.parametrize("is_interleaved", [False, True])
def test_so_does_grappa_while_it_renews_its_weights_in_the_background(
    shared_server, tmp_path, is_interleaved
):
    frames = [
        lines(
            kspace_of(np.roll(phantom(), 3 * frame, 0)),
            range(frame % 2, 64, 2) if is_interleaved else REGULAR_LINES,
            repetition=frame,
        )
        for frame in range(6)
    ]
    scan_header = header()
    scan_header.fields["sequenceParameters/TR"] = "4"
    raw = write_hdf5(tmp_path / "raw.h5", scan_header, [readout for frame in frames for readout in frame])
    method = ("--chain", "grappa", "--set", "refresh_frames=2")
    server = ("--server", f"127.0.0.1:{shared_server.port}")
    paced = replay_file(raw, *method, *server, "--realtime")
    assert len(paced.images) == 6, paced.text
    assert_same_images(replay_file(raw, *method, *server).images, paced.images)
    assert_same_images(replay_file(raw, *method).images, paced.images)
