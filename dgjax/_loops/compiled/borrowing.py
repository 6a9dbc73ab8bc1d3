"""A new objective borrows the compiled solver of an earlier one of the same shape.

The solver takes ten times longer to compile than most objectives. So the new one is compiled alone,
and the host supplies its values to the earlier program, one tick per dispatch. Once that has cost a
good part of a compilation, it gets a program of its own. Both ways run the same operations.
"""

import dataclasses
import functools
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._engine.states import StateAndInfo
from dgjax._loops import memory
from dgjax._loops.compiled.evaluator import Supplied, unless_supplied
from dgjax._loops.compiled.program import Program
from dgjax._loops.compiling import solver_code, x64_enabled
from dgjax._loops.devices import on_cpu
from dgjax._loops.loop import Loop
from dgjax._machine import reporting
from dgjax._machine.limits import Limits
from dgjax._machine.main_loop import Measured
from dgjax._machine.state import State
from dgjax._space.jax_objective import Inputs
from dgjax._status import Status

# What a borrowed tick loses: a dispatch, and a copy of the state.
_SECONDS_PER_TICK, _SECONDS_PER_BYTE = 1e-3, 1e-9
_MOST_SECONDS_LOST = 2.0
# A lender is given zeros for its own data, and for a tick's values, which are fewer than the state.
_MOST_BYTES_OF_ZEROS = 64 * 2**20

_lenders: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def _zeros(types: Any) -> Any:
    def zeros(like: jax.ShapeDtypeStruct) -> Any:
        if like.weak_type:
            return np.zeros((), like.dtype).item()
        return jax.device_put(np.zeros(like.shape, like.dtype))

    return jax.tree.map(zeros, types)


def _data_types(program: Program) -> tuple[Any, ...]:
    """Of its inputs, but for the space."""
    return program.types[0][1:]


def _can_be_zero(like: jax.ShapeDtypeStruct) -> bool:
    return isinstance(like.dtype, np.dtype) and not (like.weak_type and like.shape)


@dataclasses.dataclass
class _Account:
    """What a program keeps from one call to the next."""

    shape: Hashable  # all that its compiled solver depends on
    nothing: Supplied
    measure: Any
    seconds_lost: float = 0.0
    has_own: bool = False

    @staticmethod
    def of(program: Program) -> "_Account":
        inputs, state = program.types[0], program.blank[0]
        measured = solver_code(jax.eval_shape)(program.measure, inputs, state.request)
        leaves, structure = jax.tree.flatten((inputs.space, measured))
        shape = program.machine, structure, *leaves, *program.options.values(), x64_enabled()
        machine, nothing = program.machine, Supplied(jax.device_put(False), _zeros(measured))

        def measure(inputs: Inputs, state: State, limits: Limits, blank: Measured) -> Supplied:
            ended = reporting.status(machine, state, limits) != Status.RUNNING
            own = functools.partial(program.measure, inputs, state.request)
            found = unless_supplied(Supplied(ended, blank), own)
            return Supplied(jnp.array(True), found)

        return _Account(shape, nothing, program.compile(measure, **program.options))


def takes_part(program: Program) -> bool:
    """Other methods take thousands of ticks, and an accelerator must not wait for the host."""
    machine = program.machine
    on_one_cpu = program.key.mesh is None and on_cpu()
    suited = machine.calibrates and Loop.first(machine) == Loop.MAIN and machine.repeatable
    small = program.state_bytes <= _MOST_BYTES_OF_ZEROS
    return on_one_cpu and suited and small and not program.runs_in_python


class Borrower:
    """Advances one run from the host, by its own program or a borrowed one."""

    def __init__(self, program: Program, inputs: Inputs, limits: Limits, rows: int) -> None:
        if _Account not in program.variants:
            program.variants[_Account] = _Account.of(program)
        self._program, self._account = program, program.variants[_Account]
        self._inputs, self._limits, self._rows = inputs, limits, rows
        self._lender = _lenders.get((self._account.shape, rows))

    @functools.cached_property
    def _lenders_inputs(self) -> Inputs:
        assert self._lender is not None
        return Inputs(self._inputs.space, *_zeros(_data_types(self._lender)))

    def advance(self, state: State, ticks: int, loop: Loop) -> StateAndInfo:
        program, account, lender, limits = self._program, self._account, self._lender, self._limits
        account.has_own |= loop != Loop.MAIN or lender in (None, program)
        account.has_own |= account.seconds_lost > _MOST_SECONDS_LOST
        if lender is None or account.has_own:
            reached = program.compiled_advance(
                loop, self._rows, account.nothing, self._inputs, state, limits, np.int32(ticks)
            )
            if lender is None and loop == Loop.MAIN:
                self._offer()
            return reached
        supplied = account.nothing
        if ticks:
            supplied = account.measure(self._inputs, state, limits, supplied.measured)
            account.seconds_lost += _SECONDS_PER_TICK + _SECONDS_PER_BYTE * program.state_bytes
        return lender.compiled_advance(
            loop, self._rows, supplied, self._lenders_inputs, state, limits, np.int32(ticks > 0)
        )

    def _offer(self) -> None:
        own = jax.tree.leaves(_data_types(self._program))
        if all(map(_can_be_zero, own)) and memory.size_in_bytes(own) <= _MOST_BYTES_OF_ZEROS:
            self._lender = _lenders[self._account.shape, self._rows] = self._program
