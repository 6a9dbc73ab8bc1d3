"""The numbers that a function reads from outside itself.

Tracing bakes them into the compiled code. If one is rebound between two solves, as a loop variable
is, reusing that code would solve the old problem without a word.
"""

import contextlib
import dis
import functools
import types
from typing import Any

from dgjax._space.layout import Static, is_array

_READS, _WRITES = {"LOAD_GLOBAL", "LOAD_NAME"}, {"STORE_GLOBAL", "STORE_DEREF"}


@functools.lru_cache(256)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that `code` reads, and the outer names that it assigns."""
    instructions = list(dis.get_instructions(code))
    inner = [
        _names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)
    ]
    reads = frozenset(step.argval for step in instructions if step.opname in _READS)
    writes = frozenset(step.argval for step in instructions if step.opname in _WRITES)
    return reads.union(*(pair[0] for pair in inner)), writes.union(*(pair[1] for pair in inner))


def _outer_values(function: types.FunctionType) -> dict[str, Any]:
    values = {name: function.__globals__.get(name) for name in sorted(_names(function.__code__)[0])}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    return values


def _is_sibling(value: Any, fun: types.FunctionType) -> bool:
    return isinstance(value, types.FunctionType) and value.__globals__ is fun.__globals__


def captured_numbers(fun: Any) -> tuple[Static, ...]:
    """Those of `fun` and of the functions it calls in its own module; arrays count by identity.

    Names that these functions assign themselves, such as call counters, are left out.
    """
    while isinstance(fun, functools.partial):
        fun = fun.func
    functions = [fun] if isinstance(fun, types.FunctionType) else []
    numbers, assigned = [], set[str]()
    for function in functions:
        assigned |= _names(function.__code__)[1]
        for name, value in _outer_values(function).items():
            if isinstance(value, int | float) or is_array(value):
                numbers.append((name, value))
            elif _is_sibling(value, fun) and value not in functions:
                functions.append(value)
    return tuple(Static(value) for name, value in numbers if name not in assigned)
