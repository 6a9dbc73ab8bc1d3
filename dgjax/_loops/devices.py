"""The device that a run without a mesh takes."""

from typing import Any

import jax


def default_device() -> Any:
    """`jax.default_device` may name one, or a platform, other than that of the default backend."""
    chosen = jax.config.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return default_device().platform == "cpu"
