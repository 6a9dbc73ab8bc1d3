"""Stand-ins for the pandas objects and sparse matrices in `args`, which JAX cannot trace."""

import inspect
from typing import Any

import jax
import numpy as np
import scipy.sparse

from dgjax._problem.labels import is_labelled, unlabelled
from dgjax._problem.narrowing import refuse_narrowed


def is_table(leaf: object) -> bool:
    return is_labelled(leaf) or scipy.sparse.issparse(leaf)


# NumPy's arrays have these too, with other defaults.
_OF_PANDAS = {"mean", "std", "var", "sum", "min", "max", "cumsum", "prod"}


class Table(np.ndarray):
    """The numbers of a Series or a DataFrame. Indices and attributes still go to pandas."""

    _labelled: Any = None  # and None in whatever NumPy makes of it

    def __getitem__(self, key: Any) -> Any:
        held = np.asarray(self) if self._labelled is None else self._labelled
        return traceable(held[key])

    def __matmul__(self, other: Any) -> Any:
        refuse_narrowed("A DataFrame in args", np.asarray(self))
        return np.asarray(self) @ other

    def __getattribute__(self, name: str) -> Any:
        is_own = name.startswith("_") or (hasattr(np.ndarray, name) and name not in _OF_PANDAS)
        if is_own or self._labelled is None:
            return super().__getattribute__(name)
        found = getattr(self._labelled, name)
        if inspect.ismethod(found):
            return lambda *args, **kwargs: traceable(found(*args, **kwargs))
        return traceable(found)


def traceable(leaf: Any) -> Any:
    """Any other leaf comes back as it is."""
    if scipy.sparse.issparse(leaf):
        from jax.experimental.sparse import BCOO  # slow to import, and seldom needed

        with jax.ensure_compile_time_eval():
            return BCOO.from_scipy_sparse(leaf)
    if not is_labelled(leaf):
        return leaf
    numbers = np.asarray(unlabelled(leaf))
    if leaf.ndim == 1:  # a DataFrame may have columns that the loss never reads
        refuse_narrowed(f"The column {leaf.name!r} in args", numbers)
    table = numbers.view(Table)
    table._labelled = leaf
    return table
