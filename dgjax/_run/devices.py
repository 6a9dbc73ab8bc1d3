"""The device that a run without a mesh takes."""

from typing import Any

import jax
import numpy as np

from dgjax._types import PyTree

# NumPy arguments are copied at every dispatch; above this size one transfer is cheaper.
_TRANSFER_BYTES = 2**16


def chosen_device() -> Any:
    """What `jax.default_device` has named on this thread: a device, a platform, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_device() -> Any:
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return default_device().platform == "cpu"


def on_device(tree: PyTree) -> Any:
    def transfer(leaf: object) -> Any:
        large = isinstance(leaf, np.ndarray) and leaf.nbytes > _TRANSFER_BYTES
        return jax.device_put(leaf) if large else leaf

    return jax.tree.map(transfer, tree)
