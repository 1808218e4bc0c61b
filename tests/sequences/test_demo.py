import re

import numpy as np
import pytest
from PIL import Image

from tests.scans import ksteer, stored_images


@pytest.mark.timeout(600)
def test_the_demo_shows_a_gain_and_replaces_only_its_own_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    result = ksteer("demo", "--out", tmp_path)
    assert result.status == 0, result.text
    corrected, uncorrected, stopped, estimated, *others = map(float, re.findall(r"([\d.]+)%", result.text))
    assert max(stopped, estimated) < 3.6 and int(re.search(r"after (\d+) of 256", result.text)[1]) < 128
    assert corrected < 7 and uncorrected > 3 * corrected
    errors = np.reshape(others, (2, 3))
    assert (errors[:, 0] < 0.75 * errors[:, 1:].min(axis=1)).all()
    assert [stored_images(tmp_path / f"{name}.h5")[0].data.shape for name in ("cartesian", "radial")] == [
        (1, 1, 256, 256)
    ] * 2
    with Image.open(tmp_path / "comparison.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 20

    # This is the last file that the demo checks, so the refusal shows that it knew the others as its own.
    (tmp_path / "radial-raw.mrd").write_text("also mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    again = ksteer("demo", "--out", tmp_path)
    assert again.status == 1 and "radial-raw.mrd exists and is not from a demo" in again.text
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
