"""An earlier release, installed beside the checkout, and the means to run either."""

import compileall
import subprocess
from pathlib import Path

RELEASE = "067281a"

_CHECKOUT = Path(__file__).parents[1]
_SOURCES = ("gadgets", "sequences", "server")


def launchers() -> dict[str, list[str]]:
    """By version, the words before a command that make it run that code. The release comes first."""
    folder = _CHECKOUT / ".release" / RELEASE
    folder.mkdir(parents=True, exist_ok=True)
    if not any(folder.iterdir()):
        archive = subprocess.check_output(["git", "-C", _CHECKOUT, "archive", RELEASE, *_SOURCES])
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    words = {}
    for version, root in ((RELEASE, folder), ("present", _CHECKOUT)):
        sources = [str(root / name) for name in _SOURCES]
        for source in sources:
            # As pip does, so that neither pays for compiling.
            compileall.compile_dir(source, quiet=1)
        words[version] = ["env", f"PYTHONPATH={':'.join(sources)}"]
    return words
