"""A box in an image, as users give it."""

import re
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.errors import KsteerError


class Region(NamedTuple):
    """A box in pixels, ends excluded."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def parse(cls, text: str) -> "Region":
        match = re.fullmatch(r"(\d{1,6}):(\d{1,6}),(\d{1,6}):(\d{1,6})", "".join(text.split()))
        region = cls(*map(int, match.groups())) if match else None
        if region is None or region.y0 >= region.y1 or region.x0 >= region.x1:
            raise KsteerError(
                f"region must be auto, object or Y0:Y1,X0:X1 with each start below its end, not {text[:60]!r}"
            )
        return region

    @classmethod
    def around(cls, pixels: np.ndarray) -> "Region":
        """The smallest box that holds the true pixels of (y, x), of which there must be one."""
        rows, columns = np.flatnonzero(pixels.any(axis=1)), np.flatnonzero(pixels.any(axis=0))
        return cls(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)

    def __str__(self) -> str:
        return f"{self.y0}:{self.y1},{self.x0}:{self.x1}"

    @property
    def rows(self) -> slice:
        return slice(self.y0, self.y1)

    @property
    def columns(self) -> slice:
        return slice(self.x0, self.x1)

    def joined(self, other: "Region") -> "Region":
        return Region(
            min(self.y0, other.y0), max(self.y1, other.y1), min(self.x0, other.x0), max(self.x1, other.x1)
        )

    def check_within(self, shape: tuple[int, ...]) -> None:
        if not (0 <= self.y0 < self.y1 <= shape[0] and 0 <= self.x0 < self.x1 <= shape[1]):
            raise KsteerError(
                f"region {self} does not lie within the image of {shape[0]} x {shape[1]} pixels"
            )


def parse_box(text: str | None) -> tuple[range | None, Region | None]:
    """A region, which for a volume may follow its planes Z0:Z1. None stands for all."""
    if text is None or text == "object":
        return None, None
    match = re.fullmatch(r"\s*(\d{1,6})\s*:\s*(\d{1,6})\s*,(.*,.*)", text)
    planes = range(int(match[1]), int(match[2])) if match else None
    return planes, Region.parse(match[3] if match and planes else text)
