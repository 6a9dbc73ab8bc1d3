"""A run's arrays by name, with a description of the problem that they belong to."""

import dataclasses
import functools
import json
from typing import Any

import jax
import numpy as np

from dgjax._engine.states import NAMES
from dgjax._machine.machine import Machine

# Marks a snapshot from an older format, whose state lacks the parts that may start as zeros.
INCOMPLETE = "incomplete"
# In a signature, only where the method sees a Composite's.
INNER = "inner values"
# Likewise, only where rows were read from the trace.
READ = "rows read"
# And only where they have exact Jacobians.
EXACT = "exact Jacobians"
# In that of many runs: each one's own, by its number.
PARTS = "parts"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """Named pytrees of arrays, and JSON that says which problem they belong to."""

    trees: dict[str, Any]
    signature: str = dataclasses.field(metadata={"static": True})

    @functools.cached_property
    def arrays(self) -> dict[str, Any]:
        return _by_path(self.trees)

    def restore(self, name: str, like: Any) -> Any:
        """The pytree stored under `name`, with the structure and dtypes of `like`."""
        stored = self.arrays
        leaves = []
        for path, leaf in _by_path({name: like}).items():
            if path not in stored and name in ("state", "summary") and INCOMPLETE in stored:
                leaves.append(np.zeros(leaf.shape, leaf.dtype))
                continue
            if path not in stored or np.ndim(stored[path]) != len(leaf.shape):
                raise ValueError(
                    f"resume: the checkpoint is from another problem; it has no matching {path}."
                )
            leaves.append(stored[path].astype(leaf.dtype))
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def described(self, name: str) -> Any:
        return json.loads(self.signature).get(name, 0)

    @property
    def _first_run(self) -> dict[str, Any]:
        """Its signature; empty if none has begun."""
        runs = self.described(PARTS)
        return json.loads(self.signature if runs == 0 else next(iter(runs.values()), "{}"))

    @property
    def method(self) -> str | None:
        return self._first_run.get("method")

    @property
    def was_read(self) -> bool | None:
        return READ in self._first_run if self._first_run else None

    @property
    def was_exact(self) -> bool | None:
        return EXACT in self._first_run if self._first_run else None

    def holds(self, kind: type) -> bool:
        """Whether it has a state of this kind."""
        return self.has(NAMES[kind])

    def has(self, name: str) -> bool:
        return any(path.split("/")[0] == name for path in self.arrays)


def nested(parts: dict[int, Snapshot], described: dict[str, Any], own: dict[str, Any]) -> Snapshot:
    """Many runs in one snapshot, each under its number, beside trees of its `own`."""
    signatures = {str(number): part.signature for number, part in parts.items()}
    trees = {str(number): part.trees for number, part in parts.items()}
    return Snapshot(trees | own, json.dumps(described | {PARTS: signatures}))


def unnested(snapshot: Snapshot) -> dict[int, Snapshot]:
    signatures = snapshot.described(PARTS)
    trees: dict[str, dict[str, Any]] = {number: {} for number in signatures}
    for path, leaf in snapshot.arrays.items():
        number, _, inner = path.partition("/")
        if number in trees:
            trees[number][inner] = leaf
    return {int(number): Snapshot(trees[number], text) for number, text in signatures.items()}


def _by_path(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


@functools.lru_cache(32)
def signature(machine: Machine, **extra: Any) -> str:
    """What must match for a state to be resumed."""
    method: Any = machine.method
    described = {
        "method": method.name,
        "settings": dataclasses.asdict(method),
        "shapes of x0": machine.layout.shapes,
        "dtypes of x0": [dtype.name for dtype in machine.layout.dtypes],
        "free variables": machine.shape.n,
        "pieces": machine.shape.pieces,
        "constraints": machine.shape.constraints,
        "bounds": machine.shape.bounded,
    }
    described |= {INNER: machine.shape.inner} if machine.shape.inner else {}
    described |= {READ: machine.shape.read} if machine.shape.read else {}
    described |= {EXACT: True} if machine.shape.exact else {}
    described |= {"jac": True} if machine.shape.gradients else {}
    return json.dumps(described | extra, default=lambda number: number.item())


def require_match(snapshot: Snapshot, expected: str, space: Any) -> None:
    stored, wanted = json.loads(snapshot.signature), json.loads(expected)
    for name in [*stored, *wanted]:
        if stored.get(name) != wanted.get(name):
            raise ValueError(
                f"resume: the checkpoint is from another problem. It has {name} = "
                f"{stored.get(name)}, and this call has {wanted.get(name)}."
            )
    held = {k: v for k, v in snapshot.arrays.items() if k.startswith("space/")}
    given = _by_path({"space": space.geometry})
    if any(isinstance(v, jax.core.Tracer) for v in [*held.values(), *given.values()]):
        return
    if held.keys() != given.keys() or not all(np.array_equal(held[k], given[k]) for k in held):
        raise ValueError("resume: the checkpoint was made with other bounds or another scale.")
