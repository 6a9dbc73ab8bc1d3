"""A loss whose operands are smooth: its phases, and its Jacobians by forward mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.rows.phases import Direct, Rounds
from dgjax._numerics.arrays import indexed
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.terms import Kind, Operands, Sample
from dgjax._phase.protocol import Phase, Request, Role, Setup, Values
from dgjax._problem.jax_objective import Inputs
from dgjax._problem.reading.form import Reader
from dgjax._problem.reading.loss import Reading
from dgjax._problem.reading.terms import Terms
from dgjax._problem.tracing import Source


def phases(reading: Reading, bounded: bool) -> list[Phase]:
    """The usual form has no curvature but its terms', and cannot tell a saddle from a minimum.

    That will do for one kind of residual. Curved constraints, a maximum of smooth pieces, and a
    penalty beside a curved model begin in the careful form, which has the operands' own curvature.
    """
    found, affine = reading.structure, reading.is_affine
    is_fit = all(entry.bend for entry in found.entries) and not reading.is_constrained
    has_penalty = len(found.terms) + reading.adds > 1 and reading.has_affine_term
    if not affine and (has_penalty or not is_fit):
        return [Rounds(Role.ROWS, affine, True)]
    terms = Terms(reading, False)
    has_blocks = terms.has_rows or reading.is_constrained or bounded
    is_direct = affine and has_blocks and set(terms.kinds) <= {Kind.LINEAR, Kind.SQUARE}
    usual = Direct() if is_direct else Rounds(Role.ROWS, affine, False)
    return [usual, Rounds(Role.CAREFUL, affine, True)]


class ExactTerms:
    """The terms of one problem, for one phase. Their masks and weights are read at x0."""

    def __init__(
        self,
        reading: Reading,
        phase: Phase,
        inputs: Inputs,
        setup: Setup,
        chunk_size: int,
        x0: Array,
    ) -> None:
        self._terms = Terms(reading, getattr(phase, "careful", False))
        self._chunk_size = chunk_size
        self._constraints = setup.constraints - setup.equalities
        self._captured = inputs.captured
        self._arguments = functools.partial(inputs.arguments_at, setup.layout)
        self._masks = reading.masks(inputs.captured, self._arguments(x0))
        self.loss = self._terms.loss(self._reader(x0))

    def _reader(self, x: Array) -> Reader:
        return self._terms.reading.reader(self._captured, self._arguments(x), self._masks)

    def evaluate(self, request: Request) -> Values:
        """At the request's one point. The operands' Jacobian takes a forward pass for each
        variable.
        """
        terms = self._terms
        x = request.sites[0]
        known = dict[Source, Array]()
        operands = jacobians = Operands([], [])

        def operands_at(x: Array) -> tuple[Operands, dict[Source, Array]]:
            (kinked, smooth), known = terms.operands(reader := self._reader(x))
            if self._constraints:
                kinked.append(reader.at(reader.graph.results[1:2], known)[0][: self._constraints])
            return Operands(kinked, smooth), known

        def along_axes(fun: Callable[[Array], Any]) -> Any:
            axes: Any = np.eye(len(x), dtype=x.dtype)
            return map_in_chunks(fun, axes, self._chunk_size)

        def curvature(weights: Operands) -> Array:
            def pulled(x: Array) -> Array:
                return jax.vjp(lambda x: operands_at(x)[0], x)[1](weights)[0]

            return along_axes(jax.linearize(pulled, x)[1])

        if request.slopes:
            operands, push, known = jax.linearize(operands_at, x, has_aux=True)
            jacobians = along_axes(push)
        if terms.careful:
            # Forward mode makes NaN of 0 times infinity, as in the slope of (t / b) ** c at t = 0.
            jacobians = jax.tree.map(lambda v: jnp.where(jnp.isnan(v), 0, v), jacobians)
        outputs, total = terms.evaluated(self._captured, self._arguments(x), known, self._masks)
        return Values(
            indexed(outputs, None), sample=Sample(x, total, operands, jacobians, curvature)
        )
