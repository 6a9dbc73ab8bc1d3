"""`standard_errors`."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._derivatives import error_bars
from dgjax._derivatives.error_bars import REFUSAL, Fit
from dgjax._frontends import options
from dgjax._frontends.parameters import check_leaves
from dgjax._problem.geometry import read_bounds
from dgjax._problem.layout import Layout
from dgjax._problem.objective import Objective
from dgjax._problem.outputs import Outline, concatenate
from dgjax._problem.pytrees import is_traced
from dgjax._result import Result
from dgjax._run.python_runner import in_float64
from dgjax._types import AnyArray, PyTree

_COVARIANCES = ("robust", "classical")


def standard_errors(
    fun: Callable[..., Any],
    x: AnyArray,
    args: PyTree = (),
    *,
    has_aux: bool = False,
    jit: bool = True,
    bounds: PyTree = None,
    covariance: str = "robust",
) -> Any:
    """The standard error of each variable of a fit, shaped like x. Works under `jit` and `vmap`.

    >>> import jax.numpy as jnp
    >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> round(float(standard_errors(lambda c: ((y - c) ** 2).sum(), y.mean())), 3)
    1.247

    The data must be independent, but need not have one spread. A variable that they do not
    determine gets inf. One whose error they cannot show gets NaN, as at a bound or on a tie.

    Args:
        fun: A loss or a `Composite` that is a sum over the data, with any weights, masks and
            penalties. A maximum raises; or gives NaN, if only traced values show the fault.
        x: Its minimiser, without constraints other than the bounds.
        args: Further arguments of `fun`.
        has_aux: `fun` returns `(value, aux)`.
        jit: If false, `fun` is a `Composite` whose inner function receives NumPy arrays.
        bounds: Those of the fit. A fixed variable gets 0, and one at any other bound NaN. The
            errors of the rest are those with these variables held.
        covariance: "robust" is the sandwich. "classical" assumes one spread, takes a weight as a
            precision, and serves sums of squares or of absolute, quantile or Huber terms.
    """
    objective = Objective.of(fun, None, None, has_aux)
    args = options.read_args(args, jit)
    if isinstance(x, Result):
        raise TypeError("standard_errors takes the minimiser: pass result.x.")
    if covariance not in _COVARIANCES:
        raise ValueError(f"covariance must be one of {_COVARIANCES}, got {covariance!r}.")
    if objective.is_max:
        raise ValueError(REFUSAL.format("it is a maximum"))
    if not jit and objective.outer is None:
        raise ValueError("With jit=False, pass a Composite(residuals, loss) to standard_errors.")
    check_leaves("x", x)
    with contextlib.nullcontext() if jit else in_float64():
        layout, flat, rest = Layout.of(x)
        box = read_bounds(layout, (None, None) if bounds is None else bounds, None)
    fit = Fit(layout, flat, rest, box, covariance == "classical")
    found = error_bars.of_loss(objective, args, fit, objective.outer is None) if jit else None
    errors = _through_inner(objective, args, fit, jit) if found is None else found
    return (layout.unlabelled if is_traced(errors) else layout).unflatten(errors, rest)


def _through_inner(objective: Objective, args: tuple[PyTree, ...], fit: Fit, jit: bool) -> Any:
    """For a `Composite` that cannot be read as a whole: those of its linear model."""
    layout = fit.layout
    outer = objective.outer
    xp = jnp if jit else np
    assert outer is not None

    def returned_at(flat: AnyArray) -> Any:
        return objective.split_aux(
            objective.fun(layout.unflatten(xp.array(flat), fit.rest), *args)
        )[0]

    def inner_at(flat: AnyArray) -> Any:
        with np.errstate(all="ignore"), jax.enable_x64(x64):  # an idle variable's steps overflow
            return concatenate("inner", returned_at(flat), xp, layout.dtype)

    def at_points(points: Array) -> Array:
        values = jax.lax.map(inner_at, points) if jit else np.stack(list(map(inner_at, points)))
        return jnp.where(jnp.isfinite(inner)[None], values, 0)

    def linear_model(flat: Array, inner: Array, slopes: Array, centre: Array) -> Array:
        return outer(outline.unflatten(inner + (flat - centre) @ slopes))

    x64, returned = jax.config.jax_enable_x64, returned_at(fit.x)  # type: ignore[attr-defined]
    outline = Outline.of(returned)
    inner = concatenate("inner", returned, xp, layout.dtype)
    with contextlib.nullcontext() if jit else in_float64():
        with jax.disable_jit(not jit):  # so that the search is a loop in Python
            slopes, errors = fit.differences(at_points, jnp.where(jnp.isfinite(inner), inner, 0))
        model = Objective.of(linear_model, None, None, False)
        flat = fit._replace(layout=Layout.of(fit.x)[0], rest=[], errors=errors)
        found = error_bars.of_loss(model, (inner, slopes, fit.x), flat, True)
        return found if jit else np.array(found)
