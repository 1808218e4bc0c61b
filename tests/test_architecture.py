"""The import rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports_under(folder):
    """(file, module) for every import, also those inside functions."""
    paths = list((ROOT / folder).rglob("*.py"))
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
    allowed = ("ksteer_gadgets.algorithms", "ksteer_gadgets.errors", "ksteer_gadgets.cache")
    own = [
        found for found in imports_under("gadgets/ksteer_gadgets/algorithms") if found[1].startswith("ksteer")
    ]
    assert [found for found in own if not found[1].startswith(allowed)] == []


def test_ismrmrd_is_imported_in_one_place():
    found = (found for folder in ("gadgets", "sequences", "server") for found in imports_under(folder))
    assert {file for file, module in found if module.startswith("ismrmrd")} == {"messages.py"}
