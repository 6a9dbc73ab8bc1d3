"""A loss as a sum over data, in the parts that its sandwich is made of."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._numerics import covariance, sandwich
from dgjax._numerics.arrays import largest
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.sandwich import Part
from dgjax._numerics.terms import Rows
from dgjax._problem.reading.bends import Bend
from dgjax._problem.reading.dependence import Dependence
from dgjax._problem.reading.form import Reader
from dgjax._problem.reading.loss import Reading
from dgjax._problem.tracing import Source

# An operand is linear in x, with no constant, if it is so to this share of its terms.
_LINEAR = 1e-4
# A penalty is on its kink if it lies within this share of a standard error.
_ON_KINK = 0.01
# The entries that second derivatives in forward mode may hold at once.
_MOST_ENTRIES = 2**24


class Sample(NamedTuple):
    """What the operations of a loss show of its data."""

    summands: tuple[Source, ...]  # the arrays that are summed beside the terms
    by_row: tuple[bool, ...]  # the last axis of one runs over the classes of a softmax
    numbers: tuple[int, ...]  # of the `Part.sample`s, for the terms and then the summands
    objection: str | None


def _summands(walk: Dependence, reading: Reading) -> list[Source]:
    found = reading.structure
    results = [term.result for term in found.terms]
    leaves = {*found.affine, *found.rest}
    ahead = [(found.total, False)]
    summands = []
    while ahead:
        node, is_beside = ahead.pop()
        is_beside |= node in leaves
        if (walk.size(node) == 1 and walk.is_linear(node)) or walk.name(node) == "reduce_sum":
            ahead += [(operand, is_beside) for operand in walk.varying(walk.operands(node))]
            continue
        steps = walk.behind([node], results)
        read = {node, *(operand for step in steps for operand in walk.operands(step))}
        read |= {bend.base for bend in found.bends if bend.base and bend.result in read}
        summands += [node] * (is_beside or not leaves.isdisjoint(read))
    return list(dict.fromkeys(summands))


@functools.lru_cache(64)
def sample_of(reading: Reading, variables: int, n: int) -> Sample:
    """Arrays of one size belong to the same data if they come from a common one as large."""
    walk = Dependence(reading.graph, variables)
    found = reading.structure
    summands = _summands(walk, reading)
    ends = [term.result for term in found.terms]
    has_softmax = any(map(walk.is_sum_of_exponentials, walk.behind(found.rest, ends)))
    shapes = [reading.graph.type_of(node).shape for node in summands]
    by_row = [has_softmax and len(shape) > 1 for shape in shapes]
    sizes = list(map(walk.size, found.operands))
    sizes += [int(np.prod(s[:-1] if own else s)) for s, own in zip(shapes, by_row, strict=True)]
    nodes = [*found.operands, *summands]
    numbers = list(range(len(sizes)))
    origins = [
        {step for step in walk.behind([node]) if walk.size(step) >= size > n}
        for node, size in zip(nodes, sizes, strict=True)
    ]
    for i, j in zip(*np.triu_indices(len(nodes), 1), strict=True):
        if sizes[i] == sizes[j] and origins[i] & origins[j]:
            numbers = [numbers[i] if number == numbers[j] else number for number in numbers]
    # In a likelihood, a short linear part may hold data that were summed beforehand, as X'y does.
    is_likelihood = has_softmax or not all(term.is_even for term in found.smooth)
    short = (node for node, size in zip(nodes, sizes, strict=True) if size <= n)
    objection = "it takes a maximum or a sort" if found.groups else None
    if is_likelihood and any(node in summands and node in walk.affine for node in short):
        objection = "it has a linear part that is no sum over the data"
    return Sample(tuple(summands), tuple(by_row), tuple(numbers), objection)


def _are_counts(weights: Array, integers: list[Array]) -> Array:
    """Whether the weights are in proportion to one of these arrays, which is more than a mask."""
    found = jnp.array(False)
    for counts in (v.ravel().astype(weights.dtype) for v in integers if v.size == weights.size):
        counts = jnp.where(weights == 0, 0, counts)
        alike = jnp.allclose(weights * counts.sum(), counts * weights.sum(), 1e-4, 0)
        found |= alike & (counts.max() > 1) & (counts.size > 1)
    return found


@dataclasses.dataclass
class Scores:
    """`given_at(x)` stands in the graph at another point. Only the `free` variables move."""

    reading: Reading
    sample: Sample
    reader: Reader
    given_at: Callable[[Array], dict[Source, Array]]
    x: Array
    free: Array

    def __post_init__(self) -> None:
        found = self.reading.structure
        self.terms: list[Any] = [*found.bends, *found.smooth]
        self.weights = list(map(self.reader.flat, self.reader.weights(False)[1]))
        self.values, push = jax.linearize(self._values_at, self.x)
        self.jacobians = jax.vmap(push)(jnp.diag(self.free.astype(self.x.dtype)))
        self.present = [largest(jacobian, 0) > 0 for jacobian in self.jacobians]
        self.fits = list(map(self.reader.fit, found.bends, self.weights))
        self.rows = [Rows.of([f.term], own) for f, own in zip(self.fits, self.values, strict=False)]
        self.are_data = self._are_data()

    @property
    def operands(self) -> tuple[Array, Array]:
        """Those of all the terms, with their Jacobian."""
        count = len(self.terms)
        return jnp.concatenate(self.values[:count]), jnp.concatenate(self.jacobians[:count], axis=1)

    def _without_terms(self, given: dict[Source, Array]) -> dict[Source, Array]:
        blanks = {term.result: self.reader.blank(term.result) for term in self.terms}
        for bend in self.reading.structure.bends:
            if bend.base is not None:
                (base,) = self.reader.at([bend.base], given)
                blanks[bend.result] = jnp.broadcast_to(base, blanks[bend.result].shape)
        return given | blanks

    def _values_at(self, x: Array) -> list[Array]:
        """The operands, and then the summands times their weights."""
        reader = self.reader
        given = self.given_at(x)
        nodes = self.sample.summands
        blanks = {term.result: reader.blank(term.result) for term in self.terms}
        total = lambda values: reader.total(blanks | dict(zip(nodes, values, strict=True)))  # noqa: E731
        weights = jax.grad(total)(list(map(reader.blank, nodes))) if nodes else []
        found = reader.operands(given)
        summands = reader.at(nodes, self._without_terms(given))
        for weight, summand, by_row in zip(weights, summands, self.sample.by_row, strict=True):
            weighted = jnp.where(weight == 0, 0, weight * summand)
            found.append(reader.flat(weighted.sum(-1) if by_row else weighted))
        return found

    def _are_data(self) -> list[Array]:
        """A penalty is a residual with no constant, or a short one with a row to each variable."""
        found, alone = [], []
        residuals = [own.fold(own.values) / own.terms[0].copies for own in self.rows]
        residuals += self.values[len(residuals) :]
        for term, values, jacobian in zip(self.terms, residuals, self.jacobians, strict=False):
            linear = self.x @ jacobian
            size = abs(self.x) @ abs(jacobian)
            is_residual = isinstance(term, Bend) or term.is_even
            found.append(jnp.any(abs(values - linear) > _LINEAR * size) | (not is_residual))
            alone.append(len(values) <= len(self.x) and jnp.all((jacobian != 0).sum(1) <= 1))
        sizes = list(map(len, self.values))
        found += [jnp.array(size > len(self.x)) for size in sizes[len(found) :]]
        alone += [False] * len(self.sample.summands)
        longest = jnp.max(jnp.array(sizes) * jnp.array(found))
        triples = zip(found, alone, sizes, strict=True)
        return [is_data & ~(own & (size < longest)) for is_data, own, size in triples]

    def _bending(self, slopes: list[Array], axes: Array) -> Array:
        """The curvature of the operands and the summands themselves."""

        def linearised(x: Array) -> Array:
            return sum(map(jnp.vdot, slopes, self._values_at(x)), jnp.zeros_like(x[0]))

        def along(fun: Callable[[Array], Array], x: Array, axis: Array) -> Array:
            return jax.jvp(fun, (x,), (axis,))[1]

        if self.reading.is_exact and not self.reading.is_masked:
            return jax.vmap(functools.partial(along, jax.grad(linearised), self.x))(axes) @ axes.T

        # Reverse mode would multiply the NaN of a missing datum by zero, and cannot pass a `while`.
        def rates(x: Array) -> Array:
            return jax.vmap(functools.partial(along, linearised, x))(axes)

        at_once = max(_MOST_ENTRIES // sum(jacobian.size for jacobian in self.jacobians), 1)
        return map_in_chunks(functools.partial(along, rates, self.x), axes, at_once)

    def _of_bends(self) -> tuple[list[Array], list[Array], Any]:
        """Their slopes and curvatures, and whether ties leave those unknown."""
        bends = self.reading.structure.bends
        n = self.free.sum(dtype=self.x.dtype)
        slopes = [own.fold(covariance.slopes_of(own)) for own in self.rows]
        curvatures = []
        for own in self.rows:
            inside = (own.q * own.lower < own.values) & (own.values < own.q * own.upper)
            curvatures.append(own.fold(jnp.where(inside, 1 / own.q, 0)))
        if not (kinked := [i for i, bend in enumerate(bends) if bend.switches]):
            return slopes, curvatures, np.False_
        operands = jnp.concatenate([self.values[i] for i in kinked])
        whole = Rows.of([self.fits[i].term for i in kinked], operands)
        present = jnp.concatenate([self.are_data[i] & self.present[i] for i in kinked])
        means, tied = covariance.curvatures(whole, whole.repeat(present), n)
        for place, i in enumerate(kinked):
            curvatures[i] = jnp.where(self.are_data[i], whole.of_term(place, means), curvatures[i])
        return slopes, curvatures, tied

    def _of_smooth(self, index: int) -> list[Array]:
        """The slopes and curvatures of one term."""
        values = self.values[index]
        ones = jnp.ones_like(self.values[index])
        costs = self.reader.costs(self.terms[index], self.weights[index])
        found = jax.jvp(lambda at: jax.jvp(costs, (at,), (ones,))[1], (values,), (ones,))
        return [jnp.where(self.present[index], own, 0) for own in found]

    def _held_by_penalties(self, errors: Array) -> Array:
        """The error of a variable on a penalty's kink is not normal, as at a bound."""
        held = jnp.zeros_like(self.free)
        bends = zip(self.terms, self.rows, self.jacobians, self.are_data, strict=False)
        for _, own, jacobian, is_data in (each for each in bends if each[0].switches):
            reach = own.repeat(jnp.where(errors < jnp.inf, errors, 0) @ abs(jacobian))
            is_kink = (own.q == 0) & (own.lower < own.upper)
            on_kink = is_kink & (abs(own.values) <= _ON_KINK * reach)
            held |= ~is_data & (abs(jacobian) @ own.fold(on_kink.astype(reach.dtype)) > 0)
        return held

    def have_counts(self, integers: list[Array]) -> Array:
        """Whether one of these weighs a term. In a likelihood's part it is a datum instead."""
        weights = [r.fold(jnp.where(r.q > 0, 1 / r.q, r.upper - r.lower)) for r in self.rows]
        numbers = self.sample.numbers
        for i, term in enumerate(self.reading.structure.smooth, len(self.rows)):
            weights += [self.weights[i]] * (term.is_even or numbers.count(numbers[i]) == 1)
        return jnp.any(jnp.array([False, *(_are_counts(own, integers) for own in weights)]))

    def standard_errors(self, errors: ArrayLike) -> Array:
        """`errors` are the relative ones of the Jacobians."""
        slopes, curvatures, tied = self._of_bends()
        smooth = list(map(self._of_smooth, range(len(slopes), len(self.terms))))
        slopes += [slope for slope, _ in smooth]
        slopes += map(jnp.ones_like, self.values[len(slopes) :])
        bent = [*curvatures, *(own for _, own in smooth), *[None] * len(self.sample.summands)]
        fields = self.jacobians, slopes, bent, self.present, self.are_data, self.sample.numbers
        is_flat = self.reading.is_affine and not self.reading.structure.rest
        bending = None if is_flat else functools.partial(self._bending, slopes)
        found = sandwich.standard_errors(list(map(Part, *fields)), bending, errors)
        has_no_data = ~jnp.any(jnp.array(self.are_data)) & (found < jnp.inf)
        return jnp.where(tied | has_no_data | self._held_by_penalties(found), jnp.nan, found)
