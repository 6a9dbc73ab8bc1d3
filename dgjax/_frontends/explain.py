"""`explain`."""

import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dgjax._frontends import options
from dgjax._frontends.parameters import check_leaves
from dgjax._loops.compiled.phase_program import phases_of
from dgjax._loops.compiled.preparing import Preparation, Prepared
from dgjax._loops.compiling import compiled
from dgjax._methods.protocol import Method
from dgjax._numerics.terms import Term
from dgjax._space.geometry import read_space
from dgjax._space.jax_objective import JaxObjective
from dgjax._space.layout import is_traced, under_jit
from dgjax._space.objective import Objective
from dgjax._space.reading.loss import Obstacle
from dgjax._space.reading.structure import Structure
from dgjax._space.tracing import Graph, Source

_LIBRARIES = {Path(sysconfig.get_path(kind)) for kind in ("purelib", "platlib", "stdlib")}
_LIBRARIES.add(Path(__file__).parents[1])


def explain(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    jac: str | Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    scale: Any = None,
    has_aux: bool = False,
) -> str:
    """What `minimize` would make of these arguments, in a few lines of text.

    They name the method, and list the terms that were read or say what stood in the way.

    >>> import jax.numpy as jnp
    >>> print(explain(lambda x: jnp.abs(x - 3).max(), jnp.zeros(2)))  # doctest: +ELLIPSIS
    method "finite_max": the row method with exact Jacobians, on these terms
      the largest of 2 values: `reduce_max` at ...
    """
    objective, args = (
        Objective.of(fun, constraints, equalities, has_aux, jac),
        options.read_args(args),
    )
    if is_traced((x0, args, bounds, scale)) or under_jit():
        raise ValueError("explain needs the values of its arguments; call it outside jit and vmap.")
    check_leaves("x0", x0)
    layout, space, start = read_space(x0, bounds, scale)
    chosen = options.method_for(objective, method, (layout, space, start), args, jit=True)
    functions = JaxObjective.of(objective, layout, chosen, args)
    prepared = Preparation(functions, method, space, start).prepared()
    return "\n".join(_lines(prepared, functions, method, start))


def _lines(prepared: Prepared, functions: JaxObjective, asked: Any, x0: Any) -> Iterator[str]:
    program, inputs, obstacle = prepared
    title, rows = f'method "{program.machine.method.name}"', phases_of(program)
    if rows and program.key.graphs.reading and not compiled(rows[0].is_convex)(inputs, x0):
        title, rows = 'method "bundle"', []
        obstacle = Obstacle("with these data, one of its terms is not convex or has a third bend")
    if not rows:
        yield f"{title}: the loss is taken as a black box"
        if obstacle is not None:
            graph = functions.traced(inputs.space, inline=True)[0].outputs
            yield "  " + obstacle.reason.format(*(_place(graph, node) for node in obstacle.nodes))
        elif asked == "auto":
            yield "  none is read with a function as jac, a debugging flag, or a very large x"
        return

    source = "exact Jacobians" if rows[0].is_exact else "sweeps"
    source = (
        source
        if rows[0].is_exact or not program.machine.shape.gradients
        else "the Jacobians of jac"
    )
    yield f"{title}: the row method with {source}, on these terms"
    if (reading := program.key.graphs.reading) is not None:
        found, graph = reading.structure, functions.traced(inputs.space, inline=True)[0].outputs
        smooth = "a smooth rest"
    elif (outer := inputs.space.outer) is not None:
        found, graph, smooth = outer.structure, outer.graph, "a convex rest, by its tangents"
    else:
        yield f"  the largest of {program.machine.shape.pieces:,} pieces"
        return

    def terms_at(inputs: Any, x0: Any) -> Any:
        if reading is not None:
            arguments = inputs.arguments_at(program.key.layout, x0)
            return reading.reader(inputs.captured, arguments).numbers(reading.of_pieces).terms
        return inputs.space.outer.form(program.at(inputs, x0).inner).terms

    for node, text in _terms(found, graph, compiled(terms_at)(inputs, x0)):
        yield f"  {text}: {_place(graph, node)}"
    for term in found.smooth:
        size = graph.type_of(term.operand).size
        yield f"  a sum of {size:,} smooth terms: {_place(graph, term.result)}"
    if found.rest:
        yield f"  {smooth}: {_place(graph, found.rest[0])}"
    elif found.affine:
        yield "  a linear part"
    if found.total != found.result:
        yield "  and the loss is a rising function of their sum"


def _terms(found: Structure, graph: Graph, terms: list[Term]) -> Iterator[tuple[Source, str]]:
    """The bends' rows come first, in as few `terms` as they have numbers of copies."""
    joined = len({bend.copies for bend in found.bends})
    curved, bounded = [], []
    for term in terms[:joined]:
        shape = int(term.copies), int(term.size)
        lower, upper, q = (np.broadcast_to(field, shape) for field in term[2:5])
        curved += list(np.any((q > 0) & (lower < upper), 0))
        bounded += list(np.isfinite([lower, upper]).all(1).sum(0))
    start = 0
    for bend in found.bends:
        own = np.s_[start : (start := start + graph.type_of(bend.operand).size)]
        kind = "kinks" if bend.copies == 1 else "pairs of kinks"
        if any(curved[own]):
            kind = "squares" if not bend.switches else "one-sided squares"
            kind = "Huber terms" if set(bounded[own]) == {2} else kind
        yield bend.result, f"a sum of {own.stop - own.start:,} {kind}"
    for group, term in zip(found.groups, terms[joined:], strict=False):
        top = "the largest" if group.top == 1 else f"the {1 / float(term.upper):.3g} largest"
        yield group.result, f"{top} of {int(term.size):,} values"


def _place(graph: Graph, node: Source) -> str:
    """An operation, and the user's own line that led to it."""
    if node[0] != "result":
        return "x itself"
    equations = graph.steps[node[1]][0], *graph.callers[node[1]]
    name = equations[0].params.get("name", equations[0].primitive.name)
    for equation in equations:
        for frame in getattr(equation.source_info.traceback, "frames", ()):
            if _LIBRARIES.isdisjoint(Path(frame.file_name).parents):
                return f"`{name}` at {frame.file_name}:{frame.line_num}"
    return f"`{name}`"
