"""The import rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports_under(folder):
    """(file, module) for every import, also those inside functions."""
    paths = [ROOT / folder] if folder.endswith(".py") else list((ROOT / folder).rglob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("gadgets", ("ksteer_sequences", "ksteer_server", "tests", "benchmarks")),
        ("sequences", ("ksteer_server", "tests", "benchmarks")),
        ("server", ("tests", "benchmarks")),
        ("gadgets/ksteer_gadgets/algorithms", ("ismrmrd", "h5py", "zmq", "socket", "gadgetron")),
        (
            "gadgets/ksteer_gadgets/mrd",
            ("ksteer_gadgets.algorithms", "ksteer_gadgets.gadget", "ksteer_gadgets.frames"),
        ),
    ],
)
def test_no_layer_imports_one_above_it(folder, forbidden):
    assert [found for found in imports_under(folder) if found[1].startswith(forbidden)] == []


def test_mathematics_imports_only_mathematics():
    allowed = (
        "ksteer_gadgets.algorithms",
        "ksteer_gadgets.errors",
        "ksteer_gadgets.cache",
        "ksteer_gadgets.deferred",
    )
    own = [
        found for found in imports_under("gadgets/ksteer_gadgets/algorithms") if found[1].startswith("ksteer")
    ]
    assert [found for found in own if not found[1].startswith(allowed)] == []


CORE = (
    "compute",
    "fourier",
    "operators",
    "priors",
    "solvers",
    "trajectories",
    "data",
    "calibration",
    "motion",
)


def parts_used_by(part):
    """The parts of `algorithms` that one of them, a folder or a module, imports."""
    folder = "gadgets/ksteer_gadgets/algorithms"
    found = imports_under(f"{folder}/{part}" if (ROOT / folder / part).is_dir() else f"{folder}/{part}.py")
    return {module.split(".")[2] for _, module in found if module.startswith("ksteer_gadgets.algorithms.")}


@pytest.mark.parametrize("layer", CORE)
def test_a_layer_of_the_core_imports_only_those_before_it(layer):
    assert parts_used_by(layer) <= set(CORE[: CORE.index(layer) + 1])


def test_methods_do_not_import_each_other():
    parts = {path.stem for path in (ROOT / "gadgets/ksteer_gadgets/algorithms").glob("[a-z]*")} - set(CORE)
    assert {"pocs", "focuss", "stcr", "local_field", "activation", "wiener", "planners"} <= parts
    assert {part: others for part in parts if (others := parts_used_by(part) - {part, *CORE})} == {}


def test_ismrmrd_is_imported_in_one_place():
    found = (found for folder in ("gadgets", "sequences", "server") for found in imports_under(folder))
    assert {file for file, module in found if module.startswith("ismrmrd")} == {"messages.py"}
