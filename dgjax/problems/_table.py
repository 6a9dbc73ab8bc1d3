"""Read a text table of known shape, however it was saved."""

import csv
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

MISSING = "?"
_SEPARATORS = (",", ";", "\t", "|", " ")


def read_table(path: Path, shape: tuple[int, int], codes: Mapping[str, float]) -> np.ndarray:
    """Return the complete rows of a table, which must have this `shape`.

    Titles and a header above it, blank lines, empty trailing cells and rows with a missing value
    are dropped. `codes` gives the numbers that stand for the words in the first column.
    """
    lines = decode(path).splitlines()
    # The separator is the one that gives the most lines the right number of cells.
    splits = [[_cells(line, separator) for line in lines] for separator in _SEPARATORS]
    table = max(splits, key=lambda rows: sum(len(cells) == shape[1] for cells in rows))
    decimal = _decimal_mark(table, path) if table is not splits[0] else "."
    rows: list[list[float]] = []
    for line_number, cells in enumerate(table, start=1):
        if not cells or MISSING in cells:
            continue
        row = [_number(cell.replace(decimal, ".")) for cell in cells]
        if codes:
            row[0] = codes.get(cells[0].upper(), math.nan)
        unreadable = [cell for cell, x in zip(cells, row, strict=True) if not math.isfinite(x)]
        if not rows and 2 * len(unreadable) >= len(cells):  # a title, or the header
            continue
        where = f"{path}, line {line_number}"
        if len(cells) != shape[1]:
            raise ValueError(f"{where}: expected {shape[1]} values, found {len(cells)}.")
        if unreadable:
            words = f", after one of {', '.join(codes)}" if codes else ""
            raise ValueError(f"{where}: found {unreadable[0]!r}; expected finite numbers{words}.")
        rows.append(row)
    if len(rows) != shape[0]:
        raise ValueError(
            f"{path}: expected {shape[0]} complete rows of {shape[1]} values, found {len(rows)}."
        )
    return np.array(rows)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    parsed = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in parsed]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _decimal_mark(table: list[list[str]], path: Path) -> str:
    """No value in these data sets reaches 1,000, so a comma cannot group thousands."""
    numbers = [cell for cells in table for cell in cells if re.fullmatch(r"[-+\d.,eE]+", cell)]
    with_point, with_comma = ([cell for cell in numbers if mark in cell] for mark in ".,")
    if with_point and with_comma:
        raise ValueError(
            f"{path} holds both {with_point[0]!r} and {with_comma[0]!r}. Use one decimal mark."
        )
    return "," if with_comma else "."


def decode(path: Path) -> str:
    """Only titles can hold anything but ASCII, so their code page does not matter."""
    raw = path.read_bytes()
    return raw.decode(json.detect_encoding(raw), errors="replace")


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
