"""Running on a mesh of devices, in one process or several."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dgjax._problem.pytrees import is_traced
from dgjax._run.devices import on_cpu
from dgjax._types import PyTree

AXIS = "dgjax"
REPLICATED, SPLIT = PartitionSpec(), PartitionSpec(AXIS)


def read_mesh(mesh: object) -> Mesh | None:
    """The user's devices along one axis, whatever the shape and axis types of their mesh."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r:.80}."
        )
    return Mesh(mesh.devices.ravel(), (AXIS,))


def on_each_device(
    fun: Callable[..., Any], mesh: Mesh | None, in_specs: PyTree, out_specs: PyTree
) -> Any:
    if mesh is None:
        return fun
    return jax.shard_map(fun, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def share_out(evaluate: Callable[[Array], Any], count: int, mesh: Mesh | None) -> Any:
    """`evaluate(arange(count))`, each device taking a slice; the last index pads the slices."""
    if mesh is None:
        return evaluate(jnp.arange(count, dtype=jnp.int32))
    share = -(-count // mesh.size)
    indices = jax.lax.axis_index(AXIS) * share + jnp.arange(share, dtype=jnp.int32)
    local = evaluate(jnp.minimum(indices, count - 1))
    return jax.tree.map(
        lambda v: (
            jax.lax.all_gather(v, AXIS, tiled=True)[:count]
            if v.size
            else jnp.zeros((count, *v.shape[1:]), v.dtype)
        ),
        local,
    )


def place(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec = REPLICATED) -> Any:
    """Spread arrays over the mesh: global ones, or those that every process holds in full."""
    if mesh is None or is_traced(tree):
        return tree
    sharding = NamedSharding(mesh, spec)
    if not mesh.is_multi_process:
        return jax.device_put(tree, sharding)

    def from_local(leaf: Any) -> Array:
        if isinstance(leaf, jax.Array) and leaf.sharding.is_equivalent_to(sharding, leaf.ndim):
            return leaf
        leaf = np.asarray(fetch(leaf), jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(from_local, tree)


def fetch_from_elsewhere(tree: PyTree, mesh: Mesh | None) -> Any:
    """Arrays that are whole on the default device stay there, unless other processes need them."""
    # On the CPU, NumPy's view of an array is free, and is sliced without compiling anything.
    leaves = on_cpu() if mesh is None else mesh.is_multi_process
    home = None if leaves else jax.device_put(False).devices()
    stays = lambda leaf: isinstance(leaf, jax.Array) and leaf.devices() == home  # noqa: E731
    return jax.tree.map(lambda leaf: leaf if stays(leaf) else fetch(leaf), tree)


def fetch(tree: PyTree) -> Any:
    """Whole NumPy arrays, on every process."""

    def whole(leaf: object) -> Any:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        if leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        if not leaf.size:
            return np.zeros(leaf.shape, leaf.dtype)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, tree)


def agree(number: int, mesh: Mesh | None) -> int:
    """The largest of the processes' numbers, so that what a clock decides is decided alike."""
    if mesh is None or not mesh.is_multi_process:
        return number
    return int(multihost_utils.process_allgather(np.int32(number)).max())


def is_leader(mesh: Mesh | None) -> bool:
    """Whether this process writes the checkpoint and shows the progress bar."""
    return mesh is None or mesh.devices[0].process_index == jax.process_index()
