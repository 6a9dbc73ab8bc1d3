"""`explain`."""

import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dgjax._frontends import options
from dgjax._frontends.parameters import check_leaves
from dgjax._numerics.terms import Term
from dgjax._phase.attempt import Method
from dgjax._phase.protocol import Role
from dgjax._problem.geometry import read_space
from dgjax._problem.objective import Objective
from dgjax._problem.pytrees import is_traced, under_jit
from dgjax._problem.reading.loss import Obstacle
from dgjax._problem.tracing import Graph, Source
from dgjax._run.compiling import compiled
from dgjax._run.preparing import Preparation, Prepared
from dgjax._types import PyTree

_LIBRARIES = {Path(sysconfig.get_path(kind)) for kind in ("purelib", "platlib", "stdlib")}
_LIBRARIES.add(Path(__file__).parents[1])


def explain(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    method: str | Method = "auto",
    jac: str | Callable[..., Any] | None = None,
    bounds: PyTree = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    scale: PyTree = None,
    has_aux: bool = False,
) -> str:
    """What `minimize` would make of these arguments, in a few lines of text.

    They name the method, and list the terms that were read or say what stood in the way.

    >>> import jax.numpy as jnp
    >>> print(explain(lambda x: jnp.abs(x - 3).max(), jnp.zeros(2)))  # doctest: +ELLIPSIS
    method "finite_max": the row method with exact Jacobians, on these terms
      the largest of 2 values: `reduce_max` at ...
    """
    objective = Objective.of(fun, constraints, equalities, has_aux, jac)
    args = options.read_args(args)
    if is_traced((x0, args, bounds, scale)) or under_jit():
        raise ValueError("explain needs the values of its arguments; call it outside jit and vmap.")
    check_leaves("x0", x0)
    layout, space, start = read_space(x0, bounds, scale)
    chosen = options.method_for(objective, method, (layout, space, start), args, jit=True)
    prepared = Preparation(objective, method, chosen, layout, space, args).prepared()
    return "\n".join(_lines(prepared, method, start))


def _lines(prepared: Prepared, asked: Any, x0: PyTree) -> Iterator[str]:
    """A title that names the method, and then a line for each term or for the obstacle."""
    name, program, inputs, functions, obstacle = prepared
    title = f'method "{name}"'
    rows = program.setup.has(Role.ROWS)
    if program.reading and not compiled(program.is_convex)(inputs, x0):
        title, rows = 'method "bundle"', False
        obstacle = Obstacle("with these data, one of its terms is not convex or has a third bend")
    if not rows:
        yield f"{title}: the loss is taken as a black box"
        if obstacle is not None:
            graph = functions.traced(inputs.space, inline=True)[0].outputs
            yield "  " + obstacle.reason.format(*(_place(graph, node) for node in obstacle.nodes))
        elif asked == "auto":
            yield "  none is read with a function as jac, or a very large x"
        return

    source = "the Jacobians of jac" if program.setup.gradients else "sweeps"
    source = "exact Jacobians" if program.is_exact else source
    yield f"{title}: the row method with {source}, on these terms"
    if (reading := program.reading) is not None:
        found = reading.structure
        graph = functions.traced(inputs.space, inline=True)[0].outputs
        smooth = "a smooth rest"
    elif (outer := inputs.space.outer) is not None:
        found = outer.reading.structure
        graph = outer.graph
        smooth = "a convex rest, by its tangents"
    else:
        yield f"  the largest of {program.setup.pieces:,} pieces"
        return

    def terms_at(inputs: Any, x0: PyTree) -> Any:
        if reading is None:
            reader = inputs.space.outer.reader(*[program.at(inputs, x0).inner] * 2)
        else:
            reader = reading.reader(inputs.captured, inputs.arguments_at(program.key.layout, x0))
        weights = reader.weights(reading is not None and reading.of_pieces)[1]
        groups = map(reader.group, found.groups, weights[len(found.bends) :])
        return [fit[0] for fit in (*map(reader.fit, found.bends, weights), *groups)]

    for part, term in zip(found.terms, compiled(terms_at)(inputs, x0), strict=False):
        yield f"  {_in_words(part, term)}: {_place(graph, part.result)}"
    for term in found.smooth:
        size = graph.type_of(term.operand).size
        yield f"  a sum of {size:,} smooth terms: {_place(graph, term.result)}"
    if found.rest:
        yield f"  {smooth}: {_place(graph, found.rest[0])}"
    elif found.affine:
        yield "  a linear part"
    if found.total != found.result:
        yield "  and the loss is a rising function of their sum"


def _in_words(part: Any, term: Term) -> str:
    """A `Bend` or a `Group`, with its rows."""
    shape = int(term.copies), int(term.size)
    if term.top:
        top = "the largest" if term.top == 1 else f"the {1 / float(term.upper):.3g} largest"
        return f"{top} of {shape[1]:,} values"
    lower, upper, q = (np.broadcast_to(field, shape) for field in term[2:5])
    kind = "kinks" if part.copies == 1 else "pairs of kinks"
    if np.any((q > 0) & (lower < upper)):
        kind = "one-sided squares" if part.switches else "squares"
        kind = "Huber terms" if np.isfinite([lower, upper]).all() else kind
    return f"a sum of {shape[1]:,} {kind}"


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
