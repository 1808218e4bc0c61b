"""Helpers that many tests share."""

import os
from pathlib import Path

import numpy as np
import pytest

DATA_DIR = Path(os.environ.get("KSTEER_DATA", Path(__file__).parents[2] / "shared"))


def public_data(name):
    """A file of the public data folder; the test skips where that is absent."""
    path = DATA_DIR / name
    if not path.exists():
        pytest.skip(f"{name} is not in the public data folder (set KSTEER_DATA)")
    return path


def random_complex(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def assert_adjoint(forward, adjoint, shape, tolerance=1e-4):
    x = random_complex(shape, 1)
    forward_x = np.array(forward(x.copy()))
    y = random_complex(forward_x.shape, 2)
    left, right = np.vdot(y, forward_x), np.vdot(adjoint(y.copy()), x)
    assert abs(left) > 0
    assert abs(left - right) <= tolerance * abs(left)


def assert_close(found, expected, tolerance=1e-3):
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def install_package(folder, name, source, chain_entry):
    """Makes `folder`, once it is on PYTHONPATH, hold a one-module package that declares a chain."""
    (folder / f"{name}.py").write_text(source, encoding="utf-8")
    installed = folder / f"{name}-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(f"[ksteer.chains]\n{chain_entry}\n")
