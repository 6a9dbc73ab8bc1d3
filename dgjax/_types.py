"""Names for the types that recur."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

# Any nest of JAX's containers, with arrays or other objects as its leaves. No type describes one.
PyTree: TypeAlias = Any
# NumPy's on the host, where no device need be involved, and JAX's under a trace.
AnyArray: TypeAlias = np.ndarray | Array
