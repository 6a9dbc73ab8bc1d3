"""The user's functions, and how what they return is read."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from dgjax._problem.labels import is_labelled
from dgjax._problem.layout import is_array, is_float, is_traced
from dgjax._problem.missing import unmasked
from dgjax._types import AnyArray, PyTree

AUTODIFF = "autodiff"
_AS_NUMBERS = {
    "constraints": "For x.sum() <= 1, return x.sum() - 1.",
    "equalities": "For x.sum() == 1, return x.sum() - 1.",
    "a constraint's fun": "For x.sum() <= 1, return 1 - x.sum() with the type 'ineq'.",
}


@dataclasses.dataclass(frozen=True)
class FiniteMax:
    """The objective `max(pieces(x, *args))`, valid wherever `fun` is.

    `pieces` may return any array or pytree of arrays. Seeing them lets the method "finite_max"
    take a discrete gradient of every piece from one sweep; other methods see only the maximum.
    With `has_aux=True`, `pieces` returns `(pieces, aux)`.

    >>> float(FiniteMax(lambda x: [x, -2 * x])(-1.0))
    2.0
    """

    pieces: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.pieces):
            raise TypeError(f"FiniteMax needs a function of x, got {type(self.pieces).__name__}.")

    def __call__(self, x: AnyArray, *args: PyTree, **kwargs: Any) -> Any:
        pieces = self.pieces(x, *args, **kwargs)
        xp = jnp if any(isinstance(v, jax.Array) for v in jax.tree.leaves(pieces)) else np
        return concatenate("pieces", pieces, xp, None).max()


@dataclasses.dataclass(frozen=True)
class Composite:
    """The objective `outer(inner(x, *args))`, valid wherever `fun` is.

    `inner` is the costly part, of which only values are used. It may return any pytree of arrays,
    and with `has_aux=True` returns `(that, aux)`. `outer` is a cheap, convex JAX function of that
    pytree, even with `jit=False`. The method "composite" minimises `outer` of a linear model of
    `inner` at each step; other methods see only the total.

    >>> lasso = Composite(lambda x: (x - 3, x), lambda parts: parts[0] ** 2 + 2 * abs(parts[1]))
    >>> lasso(2.0)
    5.0
    """

    inner: Callable[..., Any]
    outer: Callable[[Any], Any]

    def __post_init__(self) -> None:
        for name, fun in (("inner", self.inner), ("outer", self.outer)):
            if not callable(fun):
                raise TypeError(f"Composite needs a function as {name}, got {type(fun).__name__}.")

    def __call__(self, x: AnyArray, *args: PyTree, **kwargs: Any) -> Any:
        return self.outer(self.inner(x, *args, **kwargs))


class Outputs(NamedTuple):
    """What the user's functions returned for one point, or for many along a leading axis."""

    pieces: Any  # the value alone, unless the method sees pieces
    constraints: Any
    aux: PyTree
    inner: Any = None  # of a Composite, if the method sees that

    @property
    def values(self) -> Any:
        """f, and then the constraints."""
        return jnp.concatenate([self.pieces.max(axis=-1, keepdims=True), self.constraints], axis=-1)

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
    if xp is jnp and len(parts) == 1 and parts[0].dtype == dtype and not parts[0].weak_type:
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


def _called_as_if_jitted(fun: Callable[..., Any], *given: Any) -> Any:
    """`jax_debug_nans` shows the line of a NaN only if that comes out, as it does under `jit`."""
    given = jax.tree.map(lambda leaf: jnp.asarray(leaf) if is_array(leaf) else leaf, given)
    with jax.debug_nans(False), jax.debug_infs(False):
        returned = fun(*given)
    try:
        for leaf in filter(is_float, jax.tree.leaves(returned)):
            jnp.negative(leaf)  # The flags check the result of every operation.
    except FloatingPointError:
        return fun(*given)
    return returned


class Description(NamedTuple):
    """What the solver's flat outputs no longer show."""

    pieces: Outline | None = None  # or that of a Composite's inner values
    equalities: int = 0


@dataclasses.dataclass(frozen=True)
class Objective:
    """The functions of a problem."""

    fun: Callable[..., Any]  # the pieces of a FiniteMax, or the inner function of a Composite
    constraints: Constraints | None
    is_max: bool
    has_aux: bool
    outer: Callable[[Any], Any] | None = None
    jac: Any = None  # AUTODIFF, or a function
    sees_pieces: bool = False  # the run does, and not only their maximum
    sees_inner: bool = False  # likewise, the inner values of a Composite

    @staticmethod
    def of(
        fun: Any, constraints: Any, equalities: Any, has_aux: bool, jac: Any = None
    ) -> "Objective":
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {type(fun).__name__}.")
        if not (jac is None or callable(jac) or (isinstance(jac, str) and jac == AUTODIFF)):
            raise TypeError(
                f'jac must be None, "autodiff" or a function of (x, *args), got {jac!r:.80}.'
            )
        constraints = Constraints.of(constraints, equalities)
        if isinstance(fun, Composite):
            return Objective(fun.inner, constraints, False, bool(has_aux), fun.outer, jac)
        is_max = isinstance(fun, FiniteMax)
        return Objective(
            fun.pieces if is_max else fun, constraints, is_max, bool(has_aux), None, jac
        )

    def require_signatures(self, args: tuple[PyTree, ...]) -> None:
        """Every function gets all the args, which is easy to forget of the others than fun."""
        others = {"jac": self.jac} | (self.constraints._asdict() if self.constraints else {})
        for name, fun in others.items():
            if inspect.isfunction(fun):
                try:
                    inspect.signature(fun, follow_wrapped=False).bind("x", *args)
                except TypeError as error:
                    raise TypeError(
                        f"{name} is called as {name}(x, *args), with the {len(args)} args of fun, "
                        f"but it cannot be: {error}. To ignore them, write lambda x, *args: ..."
                    ) from None

    def seen_by(self, method: str) -> "Objective":
        """For the method of this name."""
        sees_inner = method == "composite" and self.outer is not None
        return dataclasses.replace(self, sees_pieces=method == "finite_max", sees_inner=sees_inner)

    @property
    def sees_parts(self) -> bool:
        return self.sees_pieces or self.sees_inner

    @property
    def suited_method(self) -> str:
        return "finite_max" if self.is_max else "bundle" if self.outer is None else "composite"

    @property
    def composed(self) -> "Objective":
        """A Composite as a plain loss."""

        def fun(*arguments: Any) -> Any:
            assert self.outer is not None
            inner, aux = self.split_aux(self.fun(*arguments))
            return (self.outer(inner), aux) if self.has_aux else self.outer(inner)

        return dataclasses.replace(self, fun=fun, outer=None)

    @property
    def on_arrays(self) -> "Objective":
        """JAX functions that are called from Python, with JAX's arrays and without a trace."""

        def converting(fun: Any) -> Any:
            return fun and functools.partial(_called_as_if_jitted, fun)

        def rows(*given: Any) -> Any:
            value = self.split_aux(self.fun(*given))[0]
            if self.sees_parts:
                return concatenate("fun", value, jnp, None)
            return self.outer(value) if self.outer else concatenate("fun", value, jnp, None).max()

        jac = jax.jacobian(rows, allow_int=True) if self.jac == AUTODIFF else self.jac
        constraints = self.constraints and Constraints(*map(converting, self.constraints))
        return dataclasses.replace(
            self, fun=converting(self.fun), constraints=constraints, jac=converting(jac)
        )

    def split_aux(self, returned: PyTree) -> tuple[Any, Any]:
        if not self.has_aux:
            return returned, None
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise TypeError(
                f"With has_aux=True, fun must return (value, aux), but returned {returned!r:.80}."
            )
        return returned[0], returned[1]

    def read(self, returned: PyTree, constraints: Any, xp: ModuleType, dtype: DTypeLike) -> Outputs:
        """Check and flatten what the functions returned at one point.

        A Composite's inner values stand as the pieces, until a `TracedOuter` is applied to them.
        """
        value, aux = self.split_aux(returned)
        if self.outer is not None:
            pieces = concatenate("inner", value, xp, dtype)
        elif self.is_max:
            pieces = concatenate("pieces", value, xp, dtype)
            if not pieces.size:
                raise ValueError("FiniteMax needs at least one piece, but pieces returned none.")
            pieces = pieces if self.sees_pieces else pieces.max(keepdims=True)
        else:
            pieces = read_scalar(value, xp, dtype)
        if self.constraints is None:
            # Every call traces this, and `iota` does so in half the time of `zeros`.
            return Outputs(pieces, jax.lax.iota(dtype, 0) if xp is jnp else pieces[:0], aux)
        flat = Constraints.flattened(constraints, xp, dtype)
        return Outputs(pieces, Constraints.rows(flat[0], flat[1], xp), aux)

    def describe(self, returned: PyTree, constraints: Any, xp: Any) -> Description:
        """From what the functions returned at any one point."""
        equalities = constraints and Constraints.flattened(constraints, xp, None)[1].size
        is_tree = self.is_max or self.outer is not None
        pieces = Outline.of(self.split_aux(returned)[0]) if is_tree else None
        return Description(pieces, equalities or 0)
