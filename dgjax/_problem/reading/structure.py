"""Where a graph's terms are.

The walk goes back from the result through what is linear. It stops at a bend, or at a group: the
largest entries of some arrays or bends. Whatever else it meets belongs to the rest.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from dgjax._problem.reading import bends, smooth
from dgjax._problem.reading.bends import Bend
from dgjax._problem.reading.dependence import REARRANGEMENTS, RESHAPES, Dependence, latest
from dgjax._problem.reading.smooth import SmoothTerm
from dgjax._problem.tracing import Graph, Source

_EXTREMA = {"reduce_max": 1, "max": 1, "reduce_min": -1, "min": -1}


class Entry(NamedTuple):
    """An array whose entries compete in a group."""

    operand: Source
    bend: Bend | None  # that the operand passes through first
    sign: int  # -1 if its least entry is taken
    scalings: tuple[tuple[Source, Source], ...] = ()  # affine steps after it: (result, operand)


class Group(NamedTuple):
    entries: tuple[Entry, ...]
    result: Source
    sign: int  # 0 for a sort, of which either end may be taken
    top: int = 1  # the length of the result


class Structure(NamedTuple):
    """The function is a rising function of the `total`, which is linear in all the others."""

    result: Source
    total: Source
    bends: tuple[Bend, ...]
    groups: tuple[Group, ...]
    affine: tuple[Source, ...]
    rest: tuple[Source, ...]
    masks: tuple[Source, ...]
    smooth: tuple[SmoothTerm, ...] = ()

    @property
    def terms(self) -> tuple[Bend | Group | SmoothTerm, ...]:
        return self.bends + self.groups + self.smooth

    @property
    def entries(self) -> list[Entry]:
        return [entry for group in self.groups for entry in group.entries]

    @property
    def operands(self) -> list[Source]:
        parts: list[Bend | SmoothTerm | Entry] = [*self.bends, *self.smooth, *self.entries]
        return [part.operand for part in parts]


@dataclasses.dataclass
class Finder:
    walk: Dependence
    scalars: dict[str, Any]
    affine_only: bool  # or else an operand may be any function of the variables
    exact: bool = False  # the method takes the curvature of smooth terms, and needs no bend

    def _takes(self, node: Source) -> bool:
        return not self.affine_only or node in self.walk.affine or node not in self.walk.varies

    def _bend(self, node: Source) -> Bend | None:
        bend = bends.find(self.walk, node, self._takes)
        return bend and bends.with_copies(self.walk.graph, bend, self.scalars)

    def _entries(self, node: Source, sign: int, through: set[str]) -> list[Entry] | None:
        """Of the largest entry of `node`, or the least. It looks `through` these operations."""
        walk = self.walk
        name = self.walk.name(node)
        if node not in walk.kinked:
            return [Entry(node, None, sign)] if self._takes(node) else None
        bend = self._bend(node)
        varying = walk.varying(walk.operands(node))
        bend = bend if bend and bend.copies and not bend.curved else None
        if bend and bend.operand not in walk.kinked:
            return [Entry(bend.operand, bend, sign)]
        parts: list[Any] = [None]
        if name in through and _EXTREMA.get(name, sign) == sign:
            parts = [self._entries(operand, sign, through) for operand in walk.operands(node)]
        elif walk.is_linear(node) and [*map(walk.size, [node, *varying])] == [1, 1]:
            inner = self._entries(varying[0], _EXTREMA.get(walk.name(varying[0]), sign), through)
            step = (node, varying[0])
            parts = [inner and [e._replace(scalings=(step, *e.scalings)) for e in inner]]
        if all(parts):
            return [entry for part in parts for entry in part]
        return [Entry(bend.operand, bend, sign)] if bend and walk.size(bend.operand) > 1 else None

    def _group(self, node: Source) -> Group | None:
        walk = self.walk
        name = self.walk.name(node)
        top = walk.size(node)
        operand, *others = walk.operands(node)
        if name in _EXTREMA and top == 1:
            entries = self._entries(node, _EXTREMA[name], {*REARRANGEMENTS, *_EXTREMA})
            return Group(tuple(entries), node, _EXTREMA[name]) if entries else None
        if name not in ("top_k", "sort") or others or len(walk.graph.type_of(node).shape) != 1:
            return None
        # A quantile picks its entries by number, and is not convex.
        picks = ("gather", "dynamic_slice")
        if any(e.primitive.name in picks and node in read for e, read in walk.graph.steps):
            return None
        entries = self._entries(operand, 1, {*RESHAPES, "concatenate"})
        return Group(tuple(entries), node, int(name == "top_k"), top) if entries else None

    def _term(self, node: Source) -> Bend | Group | None:
        bend = self._bend(node)
        if bend and bend.operand not in self.walk.kinked:
            return bend if bend.copies else None
        if group := self._group(node):
            return group
        # A kink inside a residual is seldom met. One inside a sum usually is.
        if bend and bend.copies and self.walk.size(bend.operand) > 1:
            return bend
        return bends.of_two(self.walk, node, self._takes)

    def _whole_bend(self, node: Source) -> Bend | None:
        """Of a sum whose parts may not be convex alone, as in Huber's loss."""
        walk = self.walk
        if walk.name(node) not in ("add", "sub") or not walk.kinked >= set(walk.operands(node)):
            return None
        bend = self._bend(node)
        if not bend or not bend.copies or not bend.switches:
            return None
        steps = [walk.graph.steps_behind([part], [bend.operand]) for part in walk.operands(node)]
        shared = any(walk.bends_sharply(("result", step, 0)) for step in steps[0] & steps[1])
        return bend if shared or bend.curved or len(bend.switches) <= 2 else None

    def _any_term(self, node: Source) -> Bend | Group | SmoothTerm | None:
        walk = self.walk
        if walk.is_shift(node):
            return None
        term = (self._whole_bend if walk.is_linear(node) else self._term)(node)
        if not self.exact or isinstance(term, Group) or (term and term.operand not in walk.kinked):
            return term
        # The parts of a sum belong together if they are smooth, as those of a likelihood do.
        is_whole = len(walk.varying(walk.operands(node))) > 1 and node not in walk.kinked
        return (smooth.find(walk, node) if is_whole or not walk.is_linear(node) else None) or term

    def _sum(self, result: Source, total: Source) -> Structure:
        """Sort what the `total` is linear in: into terms, affine arrays, and the rest."""
        walk = self.walk
        terms = list[Any]()
        affine = []
        rest = []
        ahead = walk.varying([total])
        seen = set()
        while ahead:
            if (node := ahead.pop()) in seen:
                continue
            seen.add(node)
            if node in walk.affine:
                affine.append(node)
            elif (term := self._any_term(node)) is None:
                if walk.is_linear(node):
                    ahead += walk.varying(walk.operands(node))
                else:
                    rest.append(node)
            else:
                terms.append(term)
        bent = sorted((t for t in terms if isinstance(t, Bend)), key=lambda bend: bend.copies)
        for base in (bend.base for bend in bent if bend.base is not None):
            (affine if base in walk.affine else rest).append(base)
        groups = tuple(term for term in terms if isinstance(term, Group))
        curves = tuple(term for term in terms if isinstance(term, SmoothTerm))
        straight, others = (tuple(dict.fromkeys(nodes)) for nodes in (affine, rest))
        masks = self._masks(result)
        return Structure(result, total, tuple(bent), groups, straight, others, masks, curves)

    def _masks(self, result: Source) -> tuple[Source, ...]:
        behind = self.walk.graph.steps_behind([result], ())
        return tuple(mask for mask in self.walk.masks if mask[1] in behind)

    def _treats_entries_alike(self, step: Source) -> bool:
        walk = self.walk

        def fits(operand: Source) -> bool:
            if operand in walk.varies:
                return walk.size(operand) == walk.size(step)
            spread = walk.name(operand) == "broadcast_in_dim"
            return walk.size(walk.operands(operand)[0] if spread else operand) == 1

        operands = walk.operands(step)
        return all(map(fits, walk.varying(operands) if walk.size(step) == 1 else operands))

    def _totals(self, result: Source) -> list[Source]:
        """The arrays of which the result is one nonlinear function, entry by entry."""
        walk = self.walk
        frontier = {result}
        found = list[Source]()
        bent = False
        while operands := walk.varying(walk.operands(step := latest(frontier))):
            if not self._treats_entries_alike(step):
                break
            frontier = frontier - {step} | set(operands)
            bent = bent or not walk.is_linear(step)
            if bent and len(frontier) == 1 and walk.is_real(operands[0]):
                found = [*found, operands[0]]
                bent = False
        return found

    def scalar(self, result: Source) -> Structure:
        """From the outermost sum that holds a group, or else the innermost of many terms."""
        sums = [self._sum(result, total) for total in (result, *self._totals(result))]
        many = [found for found in sums if sum(map(self.walk.size, found.operands)) > 1]
        return [*(found for found in many if found.groups), *reversed(many), sums[0]][0]

    def maximum(self, pieces: Source) -> Structure | None:
        """That of a vector, with an entry of an operand for each piece, in their order.

        The largest of a rising function of some levels is that function of the largest level.
        """
        walk = self.walk
        through = {*RESHAPES, "concatenate"}
        levels = [pieces, *self._totals(pieces)]
        for total in levels:
            entries = self._entries(total, 1, through)
            if entries and any(entry.bend for entry in entries):
                break
        else:
            # A square falls on one side, and without a bend under it both sides are met.
            above = walk.behind([pieces], [total])
            if (
                self.exact
                or total == pieces
                or any(walk.name(step) in bends.POWERS for step in above)
            ):
                total = pieces
                entries = [Entry(pieces, None, 1)] if self.exact else None
        joins = (n for n in self.walk.behind([pieces]) if self.walk.name(n) == "concatenate")
        if not entries:
            return None
        if len(entries) > 1 and any(self.walk.equation(n).params["dimension"] for n in joins):
            return None
        group = Group(tuple(entries), total, 1)
        return Structure(pieces, total, (), (group,), (), (), self._masks(pieces))


def by_scalars(find: Any) -> Any:
    """Caches `find(graph, scalars, *more)`, which may depend on the values of the scalars."""

    @functools.lru_cache(256)
    def cached(graph: Graph, held: tuple[tuple[str, bytes], ...], *more: Any) -> Any:
        return find(graph, {dtype: np.frombuffer(data, dtype) for dtype, data in held}, *more)

    def keyed(graph: Graph, scalars: dict[str, Any], *more: Any) -> Any:
        return cached(graph, tuple((dtype, v.tobytes()) for dtype, v in scalars.items()), *more)

    return keyed
