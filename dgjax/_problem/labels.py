"""The labels of pandas objects, which dgjax recognises without importing pandas."""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np


def is_labelled(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    axes: tuple[Any, ...]  # a Series' index; or a DataFrame's index and columns
    name: Any

    @staticmethod
    def of(value: Any) -> "Labels | None":
        if not is_labelled(value):
            return None
        return Labels(tuple(value.axes), value.name if value.ndim == 1 else None)

    def attach(self, values: Any) -> Any:
        """Many Series make a DataFrame with a row for each; many DataFrames stay an array."""
        pandas = sys.modules["pandas"]
        if values.ndim > 2:
            return values
        if isinstance(values, jax.core.Tracer):  # pandas can hold these only one by one
            traced = values
            values = np.empty(values.shape, object)
            for index in np.ndindex(values.shape):
                values[index] = traced[index]
        if values.ndim == 1:
            return pandas.Series(np.array(values), self.axes[0], name=self.name)
        rows = self.axes[0] if len(self.axes) == 2 else None
        return pandas.DataFrame(np.array(values), rows, self.axes[-1])

    def align(self, value: Any) -> Any:
        """Put a labelled value in the order of these labels. Any further axis is the first."""
        if not is_labelled(value):
            return value
        for axis, wanted in enumerate(
            self.axes[-value.ndim :], max(value.ndim - len(self.axes), 0)
        ):
            if not value.axes[axis].equals(wanted):
                if missing := [label for label in wanted if label not in value.axes[axis]]:
                    raise ValueError(f"it has no entry for the labels {missing}.")
                value = value.reindex(wanted, axis=axis)
        return value


def unlabelled(leaf: Any) -> Any:
    """The numbers of a pandas object as an array; any other leaf as it is."""
    if not is_labelled(leaf):
        return leaf
    dtypes = [leaf.dtype] if leaf.ndim == 1 else list(leaf.dtypes)
    if not dtypes or any(dtype.kind not in "iufc" for dtype in dtypes):
        return leaf
    return leaf.to_numpy(np.result_type(*(getattr(d, "numpy_dtype", d) for d in dtypes)))
