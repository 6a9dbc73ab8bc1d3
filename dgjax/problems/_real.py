"""The paper's 50 worst-case fits: five public data sets by ten losses."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgjax.problems import _losses
from dgjax.problems._fits import assemble, lowest_level
from dgjax.problems._problem import Problem
from dgjax.problems._table import read_table

FOLDER_VARIABLE = "DGJAX_DATA"
WHERE_TO_GET = "docs/problems.md says where to get the files."


class Source(NamedTuple):
    """The layout of one file. The columns before `target_column` are the features."""

    file: str
    shape: tuple[int, int]
    target_column: int
    classes: tuple[int, int] | None = None  # (negative, positive)
    categories: tuple[str, ...] = ()  # of the first column, which becomes one-hot


SOURCES = {
    "housing": Source("housing.csv", (506, 14), 13),
    "pima": Source("pima-indians-diabetes.csv", (768, 9), 8, classes=(0, 1)),
    "breast": Source("breast-cancer-wisconsin.csv", (683, 10), 9, classes=(2, 4)),
    "energy": Source("ENB2012_data.csv", (768, 10), 8),
    "abalone": Source("abalone.csv", (4177, 9), 8, categories=("M", "F", "I")),
}


def real(folder: str | os.PathLike[str] | None = None) -> list[Problem]:
    """Return the paper's problems 1-50, in its order.

    Args:
        folder: Holds the five CSV files. By default, the environment variable DGJAX_DATA.

    Raises:
        FileNotFoundError: No folder is named, or a file is missing.
        ValueError: A file does not hold the expected table.
    """
    folder = folder or os.environ.get(FOLDER_VARIABLE)
    if not folder:
        raise FileNotFoundError(f"Set {FOLDER_VARIABLE} to the data folder. {WHERE_TO_GET}")
    root = Path(folder).expanduser()
    missing = [source.file for source in SOURCES.values() if not (root / source.file).is_file()]
    if missing:
        raise FileNotFoundError(f"{root} lacks {', '.join(missing)}. {WHERE_TO_GET}")
    return [fit for name, source in SOURCES.items() for fit in _fits(name, *load(root, source))]


def load(folder: Path, source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the standardised features, the standardised targets and the labels."""
    path = folder / source.file
    codes = {category: code for code, category in enumerate(source.categories)}
    table = read_table(path, source.shape, codes)
    features, target = table[:, : source.target_column], table[:, source.target_column]
    if codes:
        features = np.column_stack([features[:, :1] == np.arange(len(codes)), features[:, 1:]])
    if source.classes and set(target) != set(source.classes):
        raise ValueError(f"{path}: the last column must hold the classes {source.classes}.")
    columns = np.column_stack([features, target])
    if (np.ptp(columns, axis=0) == 0).any():
        raise ValueError(f"{path}: a column is constant, so this is not the expected data set.")
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0, ddof=1)
    positive = target == source.classes[1] if source.classes else target >= np.median(target)
    return columns[:, :-1].copy(), columns[:, -1].copy(), np.where(positive, 1.0, -1.0)


def _fits(data: str, A: np.ndarray, targets: np.ndarray, labels: np.ndarray) -> list[Problem]:
    levels: dict[tuple[tuple[float, ...], bool], float] = {}  # ten losses share four programs
    fits = []
    for name, loss in _losses.BY_NAME.items():
        b = labels if loss.classifies else targets
        program = (loss.slopes, loss.classifies)
        if program not in levels:
            levels[program] = lowest_level(*loss.linear_terms(A, b))
        fits.append(assemble(f"{data}/{name}", A, b, name, loss.at_level(levels[program])))
    return fits
