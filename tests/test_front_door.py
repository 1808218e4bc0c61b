"""`import ksteer`, and what the command line shows of itself."""

import inspect
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

import ksteer
from ksteer_gadgets.algorithms.focuss import FocussOptions
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.stcr import StcrOptions
from ksteer_server.cli import command_parser
from tests.scans import header, kspace_of, lines, phantom, reconstruct, write_hdf5
from tests.scans import ksteer as command
from tests.support import assert_adjoint, assert_close, public_data, random_complex

METHODS = ("pocs", "focuss", "stcr", "lfgp", "grappa", "sense")
ROWS = [row for row in range(64) if row % 2 == 0 or 24 <= row < 40]


def test_importing_loads_nothing_and_every_name_resolves():
    code = "import sys, ksteer; assert not {'numpy', 'ksteer_gadgets'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(ksteer, name).__name__ == name for name in dir(ksteer)) and ksteer.__version__
    assert not hasattr(ksteer, "poc")


def test_a_file_gives_images_with_the_geometry_of_its_nifti(tmp_path):
    geometry = {
        "position": (5, -7, 20),
        "read_dir": (0, 1, 0),
        "phase_dir": (-1, 0, 0),
        "slice_dir": (0, 0, 1),
    }
    path = write_hdf5(tmp_path / "raw.h5", header(), lines(rows=ROWS, **geometry))
    (image,) = ksteer.reconstruct(str(path), "grappa", {"output": "complex"}, virtual_coils=3)
    assert image.meta["Method"] == ["grappa"] and image.data.dtype == np.complex64
    assert relative_error(image.data[0, 0], phantom()) < 0.08 and image.voxel_mm == (5, 1, 1)
    np.testing.assert_allclose(image.affine @ (32, 30, 0, 1), (7, -7, 20, 1))
    assert command("replay", path, "-o", tmp_path / "out.nii").status == 0
    np.testing.assert_allclose(
        np.diag([-1, -1, 1, 1]) @ nibabel.load(tmp_path / "out.nii").affine, image.affine, atol=1e-4
    )
    with pytest.raises(ksteer.KsteerError, match="did you mean strength"):
        ksteer.reconstruct(path, strenght=2)
    with pytest.warns(UserWarning, match="aliasing"):
        ksteer.reconstruct(write_hdf5(tmp_path / "one.h5", header(), lines(kspace_of(coils=1), ROWS)))


def test_a_pulseq_scan_takes_its_sequence():
    stem = public_data("data/scanner/pulseq_gre_labelled.dat")
    (image,) = ksteer.reconstruct(stem, seq=str(stem.with_suffix(".seq")), report=lambda _: None)
    expected = np.load(stem.with_suffix(".expected.npy"))
    assert (
        min(
            relative_error(image.data[0, 0], each)
            for each in (expected, np.roll(expected[::-1, ::-1], 1, (0, 1)))
        )
        < 0.05
    )


@pytest.mark.parametrize("name", METHODS)
def test_a_method_shows_its_options_and_takes_masks_of_lines(name):
    method, kspace = getattr(ksteer, name), kspace_of(phantom((32, 24)))
    parameters = inspect.signature(method).parameters.values()
    assert all(p.kind != p.VAR_KEYWORD and p.annotation is not p.empty for p in parameters)
    defaults = {p.name: p.default for p in parameters}
    if declared := {"focuss": FocussOptions, "stcr": StcrOptions}.get(name):
        assert vars(declared()).items() <= defaults.items()
    rows = (np.arange(32) % 2 == 0) | (abs(np.arange(32) - 16) < 7)
    data, extra = kspace * rows[:, None], [kspace] * (name == "lfgp")
    masks = [rows, rows.astype(int).tolist(), rows[:, None], np.repeat(rows[:, None], 24, 1)]
    if name == "stcr":
        data, masks = np.array([data] * 3), [*masks, [rows] * 3, [masks[-1]] * 3]
    first, *others = (np.array(method(data, mask, *extra)).reshape(-1, 32, 24)[0] for mask in masks)
    assert relative_error(first, phantom((32, 24))) < 0.05
    for other in others:
        assert_close(other, first)
    option = list(defaults)[-1]
    with pytest.raises(TypeError, match=f"{name} has no option .*did you mean {option}"):
        method(data, rows, *extra, **{option[:-2] + option[-1]: 1})


@pytest.mark.parametrize("shape", [(13, 18), (5, 9, 12)])
def test_motion_has_an_adjoint_and_a_normal_form(shape):
    rng, axes = np.random.default_rng(0), len(shape)
    lines_at_rest = ksteer.Cartesian(rng.random(shape) < 0.6)
    poses = rng.normal(size=(len(lines_at_rest.weights), 3 * axes - 3)) * 0.1
    model = ksteer.Sense(
        ksteer.Motion(lines_at_rest, poses, (1, 2, 3)[:axes]), ksteer.Coils(random_complex((1, 3, *shape)))
    )
    assert_adjoint(model.forward, model.adjoint, (1, *shape))
    image = random_complex((1, *shape))
    assert_close(model.normal(image), model.adjoint(model.forward(image)))
    with pytest.raises(ksteer.KsteerError, match="a row for each readout"):
        ksteer.Motion(lines_at_rest, poses[1:])


def test_motion_turns_from_x_towards_y_and_then_shifts():
    image, grid = np.zeros((15, 15), np.complex64), ksteer.Cartesian(np.ones((15, 15), bool))
    image[7, 10] = 1
    moved = to_image(ksteer.Motion(grid, [[1, 2, np.pi / 2]] * 15).forward(image))
    assert abs(moved[7 + 3 + 2, 7 + 1]) == pytest.approx(1, abs=1e-3)
    *_, solution = ksteer.conjugate_gradients(grid.normal, grid.adjoint(to_kspace(image)))
    assert_close(solution, image)


def test_the_example_builds_a_method(capsys):
    runpy.run_path(str(Path(__file__).parents[1] / "examples/new_method.py"))
    ignoring, modelling = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert modelling < min(0.04, ignoring / 3)


@pytest.mark.parametrize("name", ["scan", "plan", "serve", "replay", "sequence"])
def test_help_is_short_and_its_examples_parse(name):
    common, everything = (command(name, flag).text for flag in ("--help", "--help-all"))
    assert common.count("\n  -") <= 18 < len(everything.splitlines()) > len(common.splitlines())
    for example in common.partition("examples:")[2].replace("\\\n", "").strip().splitlines():
        assert command_parser([name]).parse_args(shlex.split(example)[1:]).command == name


def test_names_that_meant_two_things_still_work_unseen(tmp_path):
    shown = command("scan", "--help-all").text
    assert "--plan-wait-ms" in shown and "--chain-xml" in shown and "--deadline-ms" not in shown
    assert {
        command_parser(["scan"]).parse_args(["scan", flag, "5"]).deadline_ms
        for flag in ("--plan-wait-ms", "--deadline-ms")
    } == {"5"}
    assert " coils=" not in command("chains", "grappa").text
    for name in ("coils", "virtual_coils"):
        assert (
            "compressed 4 coils to 3" in reconstruct(header(), lines(rows=ROWS), "grappa", **{name: 3}).text
        )
    (tmp_path / "site.toml").write_text("[scanner]\nmax_slew = 1\n")
    assert "unknown key 'max_slew'" in command("scan", "--config", tmp_path / "site.toml").text
