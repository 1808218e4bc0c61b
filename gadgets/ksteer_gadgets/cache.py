"""Where ksteer keeps what it can rebuild."""

import os
from pathlib import Path


def cache_dir() -> Path:
    """`KSTEER_CACHE_DIR`, or the user's cache folder. It may not exist or be writable."""
    if chosen := os.environ.get("KSTEER_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ksteer"
