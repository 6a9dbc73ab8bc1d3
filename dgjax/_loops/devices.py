"""The device that a run without a mesh takes."""

from typing import Any

import jax


def chosen_device() -> Any:
    """What `jax.default_device` has named on this thread: a device, a platform, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_device() -> Any:
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return default_device().platform == "cpu"
