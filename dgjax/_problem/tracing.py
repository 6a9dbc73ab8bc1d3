"""A function as it is now: the operations it performs, apart from the values it has captured.

Every call traces afresh, so nothing that the function reads can go stale. Compiled code is keyed on
the operations alone, so new values, or a new function of the same form, compile nothing.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.extend.core.primitives import copy_p
from jax.tree_util import PyTreeDef

from dgjax._numerics.jaxprs import bind, equations, interpret, is_jaxpr
from dgjax._problem.indexing import refuse_clamped
from dgjax._problem.pytrees import Static, is_traced
from dgjax._types import PyTree

# New objects at every trace; see `Graph.to_differentiate`.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}

_IMPURE = "(pure|io|buffer)_callback|ffi_call|rng_uniform|^(get|swap)$"

# Where an operand comes from: ("argument", i), ("array", i), ("result", step, i), ("fixed", value),
# or (dtype, i) for a scalar.
Source = tuple[Any, ...]
# What runs a step in place of its equation, given its number and its operands.
Apply = Callable[[int, list[Any]], list[Any]]


class Captured(NamedTuple):
    """What a function read from outside its arguments."""

    arrays: list[Any]
    scalars: dict[str, Any]  # one vector for each dtype, since a dispatch pays for every array


@dataclasses.dataclass(frozen=True)
class Graph:
    """The operations of a traced function. Equal graphs compute the same from the same inputs."""

    steps: list[tuple[JaxprEqn, tuple[Source, ...]]] = dataclasses.field(compare=False)
    results: tuple[Source, ...]
    structure: Any  # of what it returns
    identity: Hashable
    inputs: dict[str, list[Any]] = dataclasses.field(compare=False)  # types of arguments and arrays
    # For each step: what it does, in a form that compares equal; and the calls that it was part of.
    operations: tuple[Hashable, ...] = dataclasses.field(compare=False)
    callers: list[tuple[JaxprEqn, ...]] = dataclasses.field(compare=False)

    def __call__(self, captured: Captured, *arguments: Any) -> Any:
        return self.showing((), captured, *arguments)[0]

    def showing(
        self,
        wanted: Sequence[Source],
        captured: Captured,
        *arguments: Any,
        given: dict[Source, Any] | None = None,
    ) -> tuple[Any, list[Any]]:
        """What it returns, and the `wanted` arrays on the way. Those `given` are not run again."""
        wanted = (*self.results, *wanted)
        count = len(self.results)
        steps = sorted(self.steps_behind(wanted, given)) if given else range(len(self.steps))
        found = self._run(steps, wanted, given or {}, captured, arguments)
        return jax.tree.unflatten(self.structure, found[:count]), found[count:]

    @property
    def transparent(self) -> "Graph":
        """Whose derivatives are those of its values: each `stop_gradient` is a copy."""
        steps = [
            (e.replace(primitive=copy_p) if e.primitive.name == "stop_gradient" else e, operands)
            for e, operands in self.steps
        ]
        return dataclasses.replace(self, steps=steps, identity=(self.identity, "transparent"))

    def redirected(self, sources: dict[Source, Source]) -> "Graph":
        """With these sources in place of the others."""
        steps = [(e, tuple(sources.get(s, s) for s in operands)) for e, operands in self.steps]
        results = tuple(sources.get(source, source) for source in self.results)
        identity = self.identity, tuple(sources.items())
        return dataclasses.replace(self, steps=steps, results=results, identity=identity)

    def part(
        self,
        wanted: Sequence[Source],
        given: dict[Source, Any],
        captured: Captured,
        *arguments: Any,
        apply: Apply | None = None,
    ) -> list[Any]:
        """The `wanted` arrays, if those `given` had these values. Only what they need is run."""
        steps = sorted(self.steps_behind(wanted, given))
        return self._run(steps, wanted, given, captured, arguments, apply)

    def steps_behind(self, wanted: Sequence[Source], given: Container[Source]) -> set[int]:
        needed = set()
        ahead = list(wanted)
        while ahead:
            source = ahead.pop()
            if source[0] == "result" and source not in given and source[1] not in needed:
                needed.add(source[1])
                ahead += self.steps[source[1]][1]
        return needed

    def _run(
        self,
        steps: Iterable[int],
        wanted: Sequence[Source],
        given: dict[Source, Any],
        captured: Captured,
        arguments: Any,
        apply: Apply | None = None,
    ) -> list[Any]:
        """Apply these `steps` in order, with the `given` values in place of any that they name."""
        results: dict[int, list[Any]] = {}
        on_cpu_alone = jax.config.jax_default_matmul_precision == "default"  # type: ignore[attr-defined]
        known = {"argument": jax.tree.leaves(arguments), "array": captured.arrays}

        def read(source: Source) -> Any:
            kind, which = source[:2]
            if source in given:
                return given[source]
            if kind == "result":
                return results[which][source[2]]
            if kind == "fixed":
                return which.value
            return known[kind][which] if kind in known else captured.scalars[kind][which]

        for index in steps:
            equation, sources = self.steps[index]
            operands = [read(source) for source in sources]
            if on_cpu_alone and equation.primitive.name == "dot_general":
                equation = equation.replace(params=equation.params | {"precision": None})
            results[index] = apply(index, operands) if apply else bind(equation, operands)
        return list(map(read, wanted))

    def type_of(self, source: Source) -> Any:
        if source[0] == "result":
            return self.steps[source[1]][0].outvars[source[2]].aval
        if source[0] in self.inputs:
            return self.inputs[source[0]][source[1]]
        if source[0] == "fixed":
            return jax.typeof(source[1].value)
        return jax.ShapeDtypeStruct((), source[0])

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """Their names, those in loops, branches and calls included."""
        whole = types.SimpleNamespace(eqns=[equation for equation, _ in self.steps])
        return frozenset(equation.primitive.name for equation in equations(whole))

    @functools.cached_property
    def is_pure(self) -> bool:
        """Whether the same inputs must give the same outputs: nothing calls out or keeps state."""
        return not any(re.search(_IMPURE, name) for name in self.primitives)

    def to_differentiate(self, captured: Captured, *arguments: Any) -> "Graph":
        """The same, but equal to another only if their custom derivative rules agree too."""
        if not any(name.startswith(("custom_jvp", "custom_vjp")) for name in self.primitives):
            return self
        leaves, structure = jax.tree.flatten(abstract((captured, *arguments)))
        varies = [jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]

        def derivative(*given: Any) -> Any:
            def floats_of(*floats: Any) -> Any:
                rest = iter(floats)
                filled = [next(rest) if v else leaf for leaf, v in zip(given, varies, strict=True)]
                return self(*jax.tree.unflatten(structure, filled))

            floats = [leaf for leaf, v in zip(given, varies, strict=True) if v]
            if "custom_vjp_call" not in self.primitives:
                return jax.jvp(floats_of, floats, floats)
            outputs, pull = jax.vjp(
                lambda *floats: jax.tree.leaves(floats_of(*floats))[:2], *floats
            )
            return pull(outputs)

        rules: Hashable = object()
        # Rules that hold tracers, or that cannot be applied to every input, are equal to no others.
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            jaxpr = jax.make_jaxpr(derivative)(*leaves)
            rules = rules if is_traced(jaxpr.consts) else _key(jaxpr)
        return dataclasses.replace(self, identity=(self.identity, rules))


class _Recorder:
    """Lists a jaxpr's equations, and takes the values out of it."""

    def __init__(self, inline: bool) -> None:
        self._inline = inline
        self.steps: list[tuple[JaxprEqn, tuple[Source, ...]]] = []
        self.callers: list[tuple[JaxprEqn, ...]] = []
        self.arrays: list[Any] = []
        self.scalars: dict[str, list[Any]] = {}

    def constant(self, value: object, aval: Any) -> Source:
        # A reference is read when the code runs, and the derivative of an integer holds nothing.
        if isinstance(value, jax.Ref) or aval.dtype == jax.dtypes.float0:
            return "fixed", Static(value)
        if aval.shape or isinstance(value, jax.Array):
            # JAX reuses its float32 copy of a float64 array for as long as anyone holds that copy,
            # which would hide a later change to the array. So hold another.
            self.arrays.append(np.array(value) if isinstance(value, np.ndarray) else value)
            return "array", len(self.arrays) - 1
        alike = self.scalars.setdefault(aval.dtype.name, [])
        alike.append(value)
        return aval.dtype.name, len(alike) - 1

    def apply(
        self, equation: JaxprEqn, operands: list[Source], callers: tuple[JaxprEqn, ...] = ()
    ) -> list[Source]:
        name = equation.primitive.name
        if (body := self._body(equation)) is not None:
            apply = functools.partial(self.apply, callers=(equation, *callers))
            return interpret(body, operands, apply, self.constant)
        if name == "pow" and operands[1][0] in self.scalars:  # far quicker with a known exponent
            dtype, index = operands[1]
            operands[1] = "fixed", Static(np.dtype(dtype).type(self.scalars[dtype][index]))
        self.steps.append((equation, tuple(operands)))
        self.callers.append(callers)
        return [("result", len(self.steps) - 1, i) for i in range(len(equation.outvars))]

    def _body(self, call: JaxprEqn) -> Any:
        """Of a call whose steps are to be listed in its place."""
        name = call.primitive.name
        if (
            name.startswith("custom_")
            and "call_jaxpr" in call.params
            and self._inline
            and not _keeps_its_rule(call)
        ):
            return call.params["call_jaxpr"]
        if name in ("jit", "remat2", "checkpoint") and self._inline:
            return call.params["jaxpr"]
        return call.params["jaxpr"] if name == "jit" and call.params["jaxpr"].consts else None


def has_true_rule(call: JaxprEqn) -> bool:
    """Whether it is one of JAX's own smooth functions, such as `logaddexp`.

    Their code may take a maximum for the sake of its range, and their rules are their derivatives.
    The rule of relu only picks a slope at the kink, and anyone else's may be anything.
    """
    rule = getattr(call.params.get("jvp_jaxpr_fun"), "debug_info", None)
    names = {equation.primitive.name for equation in equations(call.params["call_jaxpr"])}
    is_piecewise_linear = names <= {"jit", "max", "min", "abs", "convert_element_type"}
    return (
        str(Path(jax.__file__).parent / "_src") in getattr(rule, "func_src_info", "")
        and not is_piecewise_linear
    )


def _keeps_its_rule(call: JaxprEqn) -> bool:
    """Or else it has no derivative without that: it iterates to convergence, or calls out."""
    names = {equation.primitive.name for equation in equations(call.params["call_jaxpr"])}
    return has_true_rule(call) or any(re.search(f"{_IMPURE}|while", name) for name in names)


def _separate(
    jaxpr: Jaxpr | ClosedJaxpr, structure: PyTreeDef, inline: bool = False
) -> tuple[Graph, Captured]:
    recorder = _Recorder(inline)
    inputs = [v.aval for v in getattr(jaxpr, "jaxpr", jaxpr).invars]
    arguments = [("argument", index) for index in range(len(inputs))]
    results = interpret(jaxpr, arguments, recorder.apply, recorder.constant)
    scalars = {dtype: np.array(values, dtype) for dtype, values in recorder.scalars.items()}
    operations = tuple((e.primitive, _key(e.params), e.ctx) for e, _ in recorder.steps)
    types = {"argument": inputs, "array": list(map(jax.typeof, recorder.arrays))}
    wiring = tuple(sources for _, sources in recorder.steps)
    identity = operations, wiring, (*inputs, *types["array"])
    graph = Graph(
        recorder.steps, tuple(results), structure, identity, types, operations, recorder.callers
    )
    return graph, Captured(recorder.arrays, scalars)


_inner_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _key(value: Any) -> Hashable:
    """A parameter of an equation, in a form that compares equal between two traces."""
    if isinstance(value, dict):
        return tuple((name, _key(v)) for name, v in value.items() if name not in _DERIVATIVE_RULES)
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if is_jaxpr(value):  # the body of a loop, branch or call, whose values stay compiled in
        if value not in _inner_keys:
            graph, captured = _separate(value, None)
            _inner_keys[value] = graph.identity, graph.results, _key(captured)
        return _inner_keys[value]
    if isinstance(value, np.ndarray | jax.Array):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        data = np.asarray(jax.random.key_data(value) if is_key else value)
        return value.shape, value.dtype, hashlib.sha256(data.tobytes()).digest()
    if isinstance(value, float):  # NaN must equal NaN
        return value.hex()
    if isinstance(value, types.FunctionType):  # a callback, perhaps defined anew at each call
        cells = value.__closure__ or ()
        defaults = (value.__defaults__, value.__kwdefaults__)
        if value.__globals__.get("__package__") == "jax._src":  # JAX's wrapper around the user's
            return value.__code__, _key([cell.cell_contents for cell in cells])
        return value.__code__, *map(Static, (value.__globals__, *cells, *defaults))
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):  # of `pure_callback`
        return _key([getattr(value, field.name) for field in dataclasses.fields(value)])
    return Static(value)


def abstract(tree: PyTree) -> Any:
    """Shapes and dtypes, free of any sharding."""

    def describe(leaf: object) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(describe, tree)


def needs_concrete_values(error: BaseException) -> bool:
    kinds = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
    unsupported = ("item assignment", "dtype object", "Series", "DataFrame")
    return any(isinstance(cause, kinds) for cause in (error, error.__cause__)) or (
        isinstance(error, TypeError) and any(words in str(error) for words in unsupported)
    )


def trace(fun: Callable[..., Any], *arguments: Any, inline: bool = False) -> tuple[Graph, Captured]:
    """`graph(captured, *arguments)` is `fun(*arguments)`, for any of these shapes and dtypes.

    With `inline`, the steps of the functions that it calls are among its own.
    """
    return staged(fun, *arguments)(inline)


def staged(fun: Callable[..., Any], *arguments: Any) -> Callable[[bool], tuple[Graph, Captured]]:
    """`trace` as a function of `inline`, which calls `fun` no more."""
    try:
        # A GPU's default of three digits in a matrix product would ruin difference quotients.
        with jax.default_matmul_precision("highest"):
            # Through a new lambda, since JAX would reuse its last trace of `fun` itself.
            tracer = jax.make_jaxpr(lambda *given: fun(*given), return_shape=True)
            jaxpr, returned = tracer(*abstract(arguments))
    except (TypeError, IndexError, ValueError) as error:
        if not needs_concrete_values(error):
            raise
        raise TypeError(
            "JAX cannot trace the function: it uses NumPy, pandas, a Python branch or an "
            "assignment on x. Write it with jax.numpy, or use dgjax.minimize with jit=False."
        ) from error
    refuse_clamped(jaxpr, arguments)
    return functools.partial(_separate, jaxpr, jax.tree.structure(returned))
