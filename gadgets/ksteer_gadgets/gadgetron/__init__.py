"""Targets for Gadgetron's `<execute name="ksteer_gadgets.gadgetron" target="pocs" type="python"/>`.

Every chain is a target, with `_` in place of `-`.
"""

import functools
from collections.abc import Callable
from typing import Any


def __getattr__(target: str) -> Callable[[Any], None]:
    # Any name resolves: Gadgetron would report a failed import to its client as a normal close.
    if target.startswith("_") or target in ("execute", "xml"):
        raise AttributeError(target)
    from ksteer_gadgets.gadgetron.execute import execute

    return functools.partial(execute, target.replace("_", "-"))
