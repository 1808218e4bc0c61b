"""Imports parts of a library whose `__init__` loads much that ksteer never uses."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def deferred_init(name: str) -> Iterator[None]:
    """Within, the package's modules are imported alone. Its `__init__` runs once anyone needs that."""
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if not (spec and spec.loader):
        yield
        return
    package, loader = importlib.util.module_from_spec(spec), spec.loader
    sys.modules[name] = package

    def complete(attribute: str) -> Any:
        if vars(package).pop("__getattr__", None):
            loader.exec_module(package)
        return getattr(package, attribute)

    try:
        yield
    finally:
        vars(package)["__getattr__"] = complete
