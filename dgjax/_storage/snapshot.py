"""A run's arrays by name, with a description of the problem that they belong to."""

import dataclasses
import functools
import json
from typing import Any

import jax

from dgjax._types import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """Named pytrees of arrays, and JSON that says which problem they belong to."""

    trees: dict[str, Any]
    signature: str = dataclasses.field(metadata={"static": True})

    @functools.cached_property
    def arrays(self) -> dict[str, Any]:
        return by_path(self.trees)

    @functools.cached_property
    def described(self) -> dict[str, Any]:
        return json.loads(self.signature)

    def restore(self, name: str, like: PyTree) -> Any:
        """The pytree stored under `name`. Each leaf that is missing is that of `like`."""
        leaves = (self.arrays.get(path, leaf) for path, leaf in by_path({name: like}).items())
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def nested(self, name: str) -> dict[str, Any]:
        """All that is stored under `name`, as dicts within dicts."""
        tree: dict[str, Any] = {}
        for path, leaf in self.arrays.items():
            *folders, last = path.split("/")
            functools.reduce(lambda node, key: node.setdefault(key, {}), folders, tree)[last] = leaf
        return tree.get(name, {})


def by_path(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
