"""Checks shared by the entry points."""

import dataclasses
from typing import Any

import jax
import numpy as np

from dgjax._methods.registry import Choice, choose
from dgjax._problem.axes import BatchInputs
from dgjax._problem.derivatives import is_jacobian
from dgjax._problem.layout import Layout
from dgjax._problem.limits import require_count
from dgjax._problem.missing import any_all_nan, first_nan, refuse_masked
from dgjax._problem.narrowing import refuse_narrowed
from dgjax._problem.objective import AUTODIFF, Objective
from dgjax._problem.pytrees import is_traced
from dgjax._problem.space import Space
from dgjax._result import Result
from dgjax._run.tiles import SCHEDULES
from dgjax._status import Status, as_statuses
from dgjax._types import PyTree


def read_args(args: PyTree, jit: bool = True, of_batch: bool = False) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is a single argument."""
    args = args if isinstance(args, tuple) else (args,)
    if jit:
        refuse_masked("args", args)
    if jit and not of_batch:  # whose data are judged problem by problem
        refuse_narrowed("args", args)
    return args


def check_evaluation(objective: Objective, given: Any) -> None:
    """The `given` options that say how f is evaluated."""
    jit = given.jit
    vectorized = given.vectorized
    workers = given.workers
    chunk_size = given.chunk_size
    if given.schedule is not None and given.schedule not in SCHEDULES:
        raise ValueError(f"schedule must be None or one of {SCHEDULES}, got {given.schedule!r}.")
    if given.schedule == "vmap" and not jit:
        raise ValueError('schedule="vmap" needs a JAX objective; with jit=False, use workers.')
    if not jit and objective.jac == AUTODIFF:
        raise ValueError('jac="autodiff" needs a JAX objective; with jit=False, pass a function.')
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
        if not jit and not vectorized:
            raise ValueError(
                "With jit=False, fun gets one point at a time, so chunk_size has no effect. Leave "
                "it out, or pass vectorized=True."
            )
    if jit and (vectorized or workers is not None):
        raise ValueError(
            "vectorized and workers are for objectives outside JAX: also pass jit=False."
        )
    if vectorized and workers is not None:
        raise ValueError("Pass vectorized=True or workers, not both.")
    if not jit and given.mesh is not None:
        raise ValueError("mesh shards a JAX objective; with jit=False, use workers.")


def method_for(
    objective: Objective, method: Any, start: tuple[Layout, Space, Any], args: PyTree, jit: bool
) -> Choice:
    """What a function `jac` returns decides whether a method may see the objective's parts."""
    layout, space, x0 = start
    suited = objective.suited_method
    jac = objective.jac
    objective.require_signatures(args)
    if method == "auto" and callable(jac) and suited != "bundle":
        flat = space.expand(x0)
        if jit:
            returned = jax.eval_shape(lambda x: jac(layout.unflatten(x, space.rest), *args), flat)
        else:
            returned = jac(layout.unflatten(flat.copy(), space.rest), *args)
        method, suited = (suited, suited) if is_jacobian(returned, layout) else (method, "bundle")
    if method == "composite" and jit and objective.suited_method == "bundle":
        method = "bundle"  # which follows the rows that are read
    return choose(method, len(x0), suited, jac is not None, objective.constraints is not None)


def blaming_nan(result: Result, inputs: BatchInputs | tuple[Any, ...], read: Any = ()) -> Result:
    """With what NaN in the data explains: that a problem has none, or where the first NaN lies.

    `inputs` are those of a batch, or the args of one problem. `read` holds the arrays that the
    functions read from outside their arguments.
    """
    if is_traced((result.status, result.fun)):
        return result
    status = np.array(result.status, ndmin=1)
    idle = (status == Status.NONFINITE_VALUE) | (status == Status.FLAT)
    idle |= (status == Status.CONVERGED) & (np.asarray(result.fun) == 0)  # as under constraints
    own, shared = inputs.split_args() if isinstance(inputs, BatchInputs) else ((), inputs)
    if idle.any() and (empty := idle & (any_all_nan(shared) | any_all_nan(own, 1))).any():
        status[empty] = Status.NO_DATA
        whole = as_statuses(status) if np.ndim(result.status) else Status.NO_DATA
        result = dataclasses.replace(result, status=whole)
    if not np.any(failed := result.status == Status.NONFINITE_VALUE):
        return result
    problem = int(np.argmax(failed))
    cause = ""
    if found := first_nan(inputs.args_of(problem) if isinstance(inputs, BatchInputs) else inputs):
        whose = f" of problem {problem}" * np.ndim(failed)
        cause = f"args{found[0]}{whose} holds NaN" + f" at {found[1]}" * bool(found[1])
    elif found := first_nan(read):
        cause = f"an array that fun reads holds NaN at {found[1]}"
    return dataclasses.replace(result, _nan_in_data=cause)
