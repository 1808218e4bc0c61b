"""Reads a head's motion from a table with fMRIPrep's columns, such as `replay -o motion.tsv` writes."""

import csv
from pathlib import Path

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.loop.trace import COLUMNS
from ksteer_gadgets.text import decode, one_line, read_bounded

_LARGEST_FILE_MB = 32
_LARGEST_MOVE = (100, 100, 100, 1, 1, 1)


def read_motion(path: Path) -> np.ndarray:
    """(row, 6): shifts in mm and a rotation vector in radians."""
    lines = [line for line in decode(read_bounded(path, _LARGEST_FILE_MB)).splitlines() if line.strip()]
    delimiter = max("\t;,", key=lines[0].count) if lines else "\t"
    try:
        names, *rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)] or [
            []
        ]
        if missing := [name for name in COLUMNS if name not in names]:
            raise KsteerError(f"{path} lacks the column {missing[0]}; it needs {', '.join(COLUMNS)}")
        cells = [[row[names.index(name)] for name in COLUMNS] for row in rows]
        poses = np.array(
            [[0 if cell == "n/a" else float(cell.replace(",", ".")) for cell in row] for row in cells]
        )
    except (csv.Error, IndexError, ValueError) as error:
        raise KsteerError(
            f"{path} has a row that is short or not of numbers: {one_line(str(error), 80)}"
        ) from None
    if not len(poses) or not (np.abs(poses) <= _LARGEST_MOVE).all():
        raise KsteerError(f"{path} needs rows with shifts of up to 100 mm, and turns in radians, of up to 1")
    return poses
