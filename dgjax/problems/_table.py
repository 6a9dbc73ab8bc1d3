"""Read a CSV file of known shape, however it was saved."""

import codecs
import csv
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

MISSING = "?"


def read_table(path: Path, shape: tuple[int, int], codes: Mapping[str, float]) -> np.ndarray:
    """Return the complete rows of a comma-separated file, which must have this `shape`.

    A header, blank lines, empty trailing cells and rows with a missing value are dropped.
    `codes` gives the numbers that stand for the words in the first column.
    """
    rows: list[list[float]] = []
    for line_number, line in enumerate(_decode(path).splitlines(), start=1):
        cells = [cell.strip() for cell in next(csv.reader([line], skipinitialspace=True), [])]
        while cells and not cells[-1]:
            cells.pop()
        if not cells or MISSING in cells:
            continue
        where = f"{path}, line {line_number}"
        if len(cells) != shape[1]:
            raise ValueError(
                f"{where}: expected {shape[1]} comma-separated values, found {len(cells)}."
            )
        first = codes.get(cells[0].upper(), math.nan) if codes else _number(cells[0])
        row = [first, *map(_number, cells[1:])]
        unreadable = [cell for cell, x in zip(cells, row, strict=True) if not math.isfinite(x)]
        if not unreadable:
            rows.append(row)
        elif rows or len(unreadable) < len(cells):  # anything else is the header
            words = f", after one of {', '.join(codes)}" if codes else ""
            raise ValueError(f"{where}: found {unreadable[0]!r}; expected finite numbers{words}.")
    if len(rows) != shape[0]:
        raise ValueError(f"{path}: expected {shape[0]} complete rows, found {len(rows)}.")
    return np.array(rows)


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text. Save it as a UTF-8 CSV file.") from error


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
