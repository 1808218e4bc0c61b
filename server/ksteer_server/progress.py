"""A progress bar on a terminal, and plain lines anywhere else."""

import sys
from typing import Any, Self


class Progress:
    def __init__(self, title: str) -> None:
        self._bar: Any = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1.0, desc=title, bar_format=layout, leave=False, miniters=0)

    def update(self, fraction: float, image_count: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{image_count} images", refresh=False)
            self._bar.update(min(fraction, 1) - self._bar.n)

    def say(self, text: str) -> None:
        (print if self._bar is None else self._bar.write)(text, file=sys.stderr)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
