"""The user's functions: the objective, its constraints and its gradient."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from dgjax._problem.outputs import (
    Constraints,
    Description,
    Outline,
    Outputs,
    concatenate,
    read_scalar,
)
from dgjax._problem.pytrees import is_array, is_float
from dgjax._problem.structured import Composite, FiniteMax
from dgjax._types import PyTree

AUTODIFF = "autodiff"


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
