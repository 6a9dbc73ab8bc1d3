"""A reading as the row method takes it: its terms, and their operands at any point."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.terms import Kind, Loss, Operands, Smooth
from dgjax._problem.outputs import Outputs
from dgjax._problem.reading.bends import Bend
from dgjax._problem.reading.form import Reader, joined
from dgjax._problem.reading.loss import Reading
from dgjax._problem.tracing import Captured, Source


def _concatenated(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)


def _runs(items: Sequence[Any], key: Callable[[Any], Any]) -> list[list[Any]]:
    """Terms of one kind are joined, since each block costs kernels of its own."""
    return [list(run) for _, run in itertools.groupby(sorted(items, key=key), key)]


def _as_one(costs: Sequence[Callable[[Array], Array]], sizes: Sequence[int]) -> Any:
    def whole(operands: Array) -> Array:
        parts = jnp.split(operands, np.cumsum(sizes)[:-1])
        return jnp.concatenate([cost(part) for cost, part in zip(costs, parts, strict=True)])

    return costs[0] if len(costs) == 1 else whole


def _kind(term: Any) -> Kind:
    if isinstance(term, Bend):
        return Kind.ROBUST if term.switches else Kind.SQUARE
    return Kind.ROBUST if term.is_even else Kind.CURVED


class Evaluated(NamedTuple):
    outputs: Outputs
    total: Array


@dataclasses.dataclass
class Terms:
    """The terms of a `Reading`, sorted by how a step is found for them."""

    reading: Reading
    careful: bool

    def __post_init__(self) -> None:
        reading, found = self.reading, self.reading.structure
        # Huber's loss has no kink. Newton's method is the quicker for it, but the less sure.
        has_rows = found.groups or not all(bend.curved for bend in found.bends)
        by_rows = self.careful or reading.is_affine or has_rows or reading.is_constrained
        kinked = [bend for bend in found.bends if bend.switches and (by_rows or not bend.curved)]
        self.bends = _runs(kinked, lambda bend: (bend.curved, bend.copies))
        self.smooth = _runs([*(b for b in found.bends if b not in kinked), *found.smooth], _kind)

    @property
    def kinds(self) -> list[Kind]:
        kinds = [_kind(run[0]) for run in self.smooth]
        rest = self.reading.feeds
        of_rest = Kind.COUPLED if self.reading.is_exact else Kind.CONVEX
        return kinds + [Kind.LINEAR] * bool(self.added) + [of_rest] * bool(rest)

    @property
    def added(self) -> tuple[Source, ...]:
        """The leaves whose sum is one more operand. Without `feeds`, the rest is among them."""
        found = self.reading.structure
        return found.affine if self.reading.feeds else found.affine + found.rest

    @property
    def has_rows(self) -> bool:
        return bool(self.bends or self.reading.structure.groups)

    def loss(self, reader: Reader) -> Loss:
        """The terms with their numbers, which the `reader` takes from the data."""
        reading, found = self.reading, self.reading.structure
        constant, weights = reader.weights(reading.of_pieces)
        weight = dict(zip(found.terms, weights, strict=True))
        fits = [[reader.fit(bend, weight[bend]) for bend in run] for run in self.bends]
        groups = [reader.group(group, weight[group]) for group in found.groups]
        kinked = [joined([fit.term for fit in run], reader.dtype) for run in fits]
        kinked = [
            term if run[0].curved else term._replace(q=0.0)
            for term, run in zip(kinked, self.bends, strict=True)
        ]
        every = [fit for run in fits for fit in run]
        smooth = [
            _as_one(
                [reader.costs(term, weight[term]) for term in run],
                [reading.graph.type_of(term.operand).size for term in run],
            )
            for run in self.smooth
        ]
        smooth += [lambda linear: linear] * bool(self.added)
        smooth += [functools.partial(self._rest, reader, constant)] * bool(reading.feeds)
        is_empty: Any = np.False_
        if not (found.affine or found.rest):
            counts = [term.is_masked(reader.dtype) for term in kinked + [t for t, _ in groups]]
            counts += [jnp.all(weight[term] == 0) for run in self.smooth for term in run]
            is_empty = functools.reduce(jnp.logical_and, counts)
        runs = [[term.operand for term in run] for run in self.smooth]
        sizes = [
            sum(reading.graph.type_of(node).size for node in run) for run in (*runs, reading.feeds)
        ]
        valid = [*(fit.valid for fit in every), *(valid for _, valid in groups)]
        if not reading.is_exact:  # Sweeps take even the squares to be convex.
            valid += [reader.fit(bend, weight[bend]).valid for run in self.smooth for bend in run]
        return Loss(
            kinked + [term for term, _ in groups],
            list(map(Smooth, smooth, self.kinds, sizes[:-1] + [1] * bool(self.added) + sizes[-1:])),
            sum((reader.flat(fit.level).sum() for fit in every), constant),
            reader.link(),
            functools.reduce(operator.and_, valid, np.True_),
            is_empty,
            sum(sizes[:-1]),
        )

    def _rest(self, reader: Reader, constant: Array, operands: Array) -> Array:
        types = [self.reading.graph.type_of(node) for node in self.reading.feeds]
        parts = jnp.split(operands, np.cumsum([like.size for like in types])[:-1])
        given = {
            node: part.reshape(like.shape).astype(like.dtype)
            for node, part, like in zip(self.reading.feeds, parts, types, strict=True)
        }
        return (reader.beside_terms(given, self.reading.structure.rest) - constant)[None]

    def operands(self, reader: Reader) -> tuple[Operands, dict[Source, Array]]:
        """Also the arrays of the graph that they were taken from."""
        reading, found = self.reading, self.reading.structure
        bases = [bend.base for bend in found.bends if bend.base is not None]
        wanted = [*found.operands, *bases, *self.added, *reading.feeds, reading.graph.results[1]]
        wanted = [node for node in wanted if node[0] == "result"]
        known = dict(zip(wanted, reader.at(wanted, {}), strict=True))
        own = iter(reader.operands(known, reading.is_masked))
        of = {term: next(own) for term in (*found.bends, *found.smooth)}
        kinked, smooth = (
            [_concatenated([of[term] for term in run]) for run in runs]
            for runs in (self.bends, self.smooth)
        )
        kinked += [_concatenated([next(own) for _ in group.entries]) for group in found.groups]
        if self.added:
            linear = reader.beside_terms(known, self.added) - reader.beside_terms(known, ())
            smooth.append(linear[None])
        if reading.feeds:
            smooth.append(_concatenated(list(map(reader.flat, reader.at(reading.feeds, known)))))
        return Operands(kinked, smooth), known

    def flat(self, reader: Reader) -> Array:
        """The operands in one vector."""
        kinked, smooth = self.operands(reader)[0]
        return jnp.concatenate(kinked + smooth)

    def outputs(self, captured: Captured, arguments: Any) -> Outputs:
        """With the operands as the inner values, from one run of the graph."""
        reading, found = self.reading, self.reading.structure
        wanted = [*found.operands, *self.added, *found.masks]
        outputs, values = reading.showing(wanted, captured, arguments)
        known = dict(zip(wanted, values, strict=True))
        return outputs._replace(inner=self.flat(reading.reader(captured, arguments, known)))

    def evaluated(
        self, captured: Captured, arguments: Any, known: dict[Source, Array], masks: Any
    ) -> Evaluated:
        """From the arrays that are `known` already, and the `masks` of the data."""
        reading = self.reading
        outputs, (total,) = reading.showing(
            [reading.structure.total], captured, arguments, known, masks
        )
        total = total.max().astype(outputs.pieces.dtype)
        return Evaluated(outputs, jnp.where(outputs.pieces.max() < jnp.inf, total, jnp.inf))
