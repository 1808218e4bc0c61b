"""The manual and the Docker files say what the code does."""

import base64
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.messages import Text
from ksteer_server.catalogue import manual_page
from tests.scans import coil_images, header, lines, phantom, send, stored_images, stream, write_hdf5
from tests.support import install_package

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_settings_page_is_current():
    assert (ROOT / "docs/settings.md").read_text(encoding="utf-8").strip() == manual_page(), "run `make docs`"


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_python_page_runs(tmp_path):
    write_hdf5(tmp_path / "raw.h5", header(), lines())
    (tmp_path / "page.py").write_text("\n".join(code_blocks("docs/python.md", "python")), encoding="utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, check=True)
    assert relative_error(stored_images(tmp_path / "images.h5")[0].data.squeeze(), phantom()) < 1e-5


def test_a_gadget_takes_one_file_and_an_entry_point(tmp_path):
    (source,), (declaration,) = (
        code_blocks("docs/architecture.md", language) for language in ("python", "toml")
    )
    assert declaration.startswith('[project.entry-points."ksteer.chains"]')
    install_package(tmp_path, "apodise", source, declaration.splitlines()[1].replace('"', ""))
    write_hdf5(tmp_path / "raw.h5", header(), lines())
    command = [
        sys.executable,
        "-m",
        "ksteer_server",
        "replay",
        "raw.h5",
        "-o",
        "out.h5",
        "--chain",
        "apodised",
    ]
    subprocess.run(
        [*command, "--set", "blur_px=2"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        check=True,
    )

    expected = np.linalg.norm(gaussian_filter(coil_images(), (0, 2, 2), mode="wrap"), axis=0)
    np.testing.assert_allclose(stored_images(tmp_path / "out.h5")[0].data.squeeze(), expected, atol=1e-3)


def test_the_open_recon_label_matches_its_source_and_its_defaults_work(shared_server):
    label = re.search(r'openrecon\.metadata:1\.1\.0="(.*)"', (ROOT / "docker/Dockerfile").read_text())[1]
    described = json.loads((ROOT / "docker/openrecon.json").read_text())
    assert json.loads(base64.b64decode(label)) == described
    defaults = Text(
        json.dumps({"parameters": {item["id"]: item["default"] for item in described["parameters"]}})
    )
    outcome = send(shared_server.port, stream(header(), [defaults, *lines()], "openrecon"))
    assert outcome.pixels.dtype == np.int16
    assert "WARNING" not in outcome.text
