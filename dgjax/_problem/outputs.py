"""What the user's functions return, checked and flattened into vectors."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from dgjax._numerics.arrays import side_by_side
from dgjax._problem.labels import is_labelled
from dgjax._problem.missing import unmasked
from dgjax._problem.pytrees import is_array, is_traced
from dgjax._types import AnyArray, PyTree

_AS_NUMBERS = {
    "constraints": "For x.sum() <= 1, return x.sum() - 1.",
    "equalities": "For x.sum() == 1, return x.sum() - 1.",
    "a constraint's fun": "For x.sum() <= 1, return 1 - x.sum() with the type 'ineq'.",
}


class Outputs(NamedTuple):
    """What the user's functions returned for one point, or for many along a leading axis."""

    pieces: Any  # the value alone, unless the method sees pieces
    constraints: Any
    aux: PyTree
    inner: Any = None  # of a Composite, if the method sees that

    @property
    def values(self) -> Any:
        """f, and then the constraints."""
        return side_by_side(self.pieces.max(axis=-1, keepdims=True), self.constraints)

    @staticmethod
    def infinite(like: "Outputs") -> "Outputs":
        """What stands for points that were not evaluated."""
        zeros = jax.tree.map(jnp.zeros_like, like)
        return zeros._replace(
            pieces=zeros.pieces + jnp.inf, constraints=zeros.constraints + jnp.inf
        )


class Outline(NamedTuple):
    """The structure and shapes of a pytree of arrays."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]  # None for a Python number, which may be an integer only at this point

    @staticmethod
    def of(tree: PyTree) -> "Outline":
        leaves, structure = jax.tree.flatten(tree)
        dtypes = tuple(leaf.dtype if is_array(leaf) else None for leaf in leaves)
        return Outline(structure, tuple(map(np.shape, leaves)), dtypes)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.shapes))

    def unflatten(self, flat: AnyArray) -> Any:
        ends = np.cumsum([0, *self.sizes])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return self.structure.unflatten(
            [flat[..., a:b].reshape(flat.shape[:-1] + s) for a, b, s in parts]
        )


def as_real(name: str, value: object, xp: ModuleType) -> Any:
    """What the user's function of this `name` returned, as an array."""
    array: Any
    value = unmasked(name, value)
    if is_labelled(value) and xp is jnp and is_traced(entries := value.to_numpy().tolist()):
        array = jnp.array(entries)
    elif isinstance(value, jax.Array) and xp is jnp:
        array = value
    elif is_array(value) or isinstance(value, int | float):
        array = xp.asarray(value)
    else:
        array = np.asarray(value)
    if array.dtype.kind in "OSUMmc":
        raise TypeError(f"{name} must return real numbers, but returned {value!r:.80}.")
    if array.dtype == bool and name in _AS_NUMBERS:
        raise TypeError(f"{name} must return numbers, not True or False. {_AS_NUMBERS[name]}")
    return array


def concatenate(name: str, tree: PyTree, xp: Any, dtype: Any) -> Any:
    """All numbers of a pytree as one vector."""
    leaves = [None] if tree is None else jax.tree.leaves(tree) or [np.zeros(0)]
    parts = [as_real(name, leaf, xp) for leaf in leaves]
    is_strong = len(parts) == 1 and not getattr(parts[0], "weak_type", True)
    if xp is jnp and is_strong and parts[0].dtype == dtype:
        return jax.lax.reshape(parts[0], (parts[0].size,))  # the usual case, which traces quickest
    parts = [xp.asarray(part, dtype).reshape(-1) for part in parts]
    return parts[0] if len(parts) == 1 and xp is jnp else xp.concatenate(parts)


def read_scalar(value: object, xp: ModuleType, dtype: DTypeLike) -> Any:
    """The objective's value as a vector of length one."""
    if isinstance(value, tuple | dict):
        raise TypeError(
            f"fun must return a scalar, but returned a {type(value).__name__}. Pass has_aux=True "
            "for (value, aux), or wrap fun in dgjax.FiniteMax to minimise the largest entry."
        )
    vector = concatenate("fun", value, xp, dtype)
    if vector.size != 1:
        shape = getattr(value, "shape", vector.shape)
        raise ValueError(
            f"fun must return a scalar, but returned shape {shape}. "
            "Is a .sum() or .mean() missing? To minimise the largest entry, wrap fun in "
            "dgjax.FiniteMax."
        )
    return vector


def copied(tree: PyTree) -> Any:
    """With copies of the arrays that can be written into."""
    return jax.tree.map(
        lambda v: v.copy() if isinstance(v, np.ndarray) or is_labelled(v) else v, tree
    )


class Constraints(NamedTuple):
    """The solver sees rows that must be at most zero: the inequalities, then h, then -h."""

    constraints: Callable[..., Any] | None
    equalities: Callable[..., Any] | None

    @staticmethod
    def of(constraints: Any, equalities: Any) -> "Constraints | None":
        given = Constraints(constraints, equalities)
        for name, fun, rule in zip(given._fields, given, ("<= 0", "zero"), strict=True):
            if fun is not None and not callable(fun):
                raise TypeError(
                    f"{name} must be one function of (x, *args) whose entries are to be {rule}, "
                    f"got {type(fun).__name__}. For SciPy's forms, use dgjax.scipy_method."
                )
        return None if constraints is None and equalities is None else given

    def at(self, x: AnyArray, *args: PyTree) -> tuple[Any, ...]:
        return tuple(() if fun is None else fun(copied(x), *args) for fun in self)

    @staticmethod
    def flattened(returned: tuple[Any, ...], xp: Any, dtype: Any) -> list[Any]:
        pairs = zip(Constraints._fields, returned, strict=True)
        return [concatenate(name, tree, xp, dtype) for name, tree in pairs]

    @staticmethod
    def rows(inequalities: AnyArray, equalities: Any, xp: ModuleType) -> Any:
        return xp.concatenate([inequalities, equalities, -equalities], axis=-1)

    @staticmethod
    def multipliers(of_rows: AnyArray, equalities: int) -> Any:
        """One for each inequality, then one of either sign for each equality."""
        xp = np if isinstance(of_rows, np.ndarray) else jnp
        end = of_rows.shape[-1] - equalities
        own, above, below = xp.split(of_rows, [end - equalities, end], axis=-1)
        return xp.concatenate([own, above - below], axis=-1)


class Description(NamedTuple):
    """What the solver's flat outputs no longer show."""

    pieces: Outline | None = None  # or that of a Composite's inner values
    equalities: int = 0
