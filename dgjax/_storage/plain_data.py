"""The aux of a Python objective as JSON, so that a checkpoint holds it without a pickle."""

import json
from typing import Any

import jax
import numpy as np

_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict}


def _tagged(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind in "biufU":
            return {"array": array.ravel().tolist(), "dtype": array.dtype.str, "shape": array.shape}
    elif value is None or isinstance(value, str | int | float):
        return value
    elif isinstance(value, dict):
        return {"dict": [_tagged(item) for item in value.items()]}
    elif isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_tagged(item) for item in value]}
    return None


def _untagged(node: dict[str, Any]) -> Any:
    if "array" in node:
        return np.array(node["array"], node["dtype"]).reshape(node["shape"])[()]
    ((kind, items),) = node.items()
    return _CONTAINERS[kind](items)


def encode(value: object) -> np.ndarray:
    """Numbers, strings, arrays, lists, tuples and dicts; any other object becomes None."""
    return np.frombuffer(json.dumps(_tagged(value)).encode(), np.uint8)


def decode(encoded: np.ndarray) -> Any:
    return json.loads(encoded.tobytes(), object_hook=_untagged)
