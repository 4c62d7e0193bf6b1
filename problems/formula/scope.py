"""The loops and conditions around a piece of formula, and checks over the terms they span."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from partita.problems.formula.domain import Domain
from partita.problems.formula.evaluate import Counters, evaluate
from partita.problems.formula.graph import ONE, ZERO, Node, Table, apply, both, read, select
from partita.problems.formula.syntax import Syntax
from partita.problems.program import Origin


class Loop(NamedTuple):
    counter: Node
    iterations: Node

    @property
    def depth(self) -> int:
        return int(self.counter.detail[0])


class Nest(NamedTuple):
    """Loops, outermost first, and the conditions without variables that thin them out."""

    loops: tuple[Loop, ...] = ()
    filters: tuple[Node, ...] = ()

    def around(self, counters: Iterable[int]) -> "Nest":
        """Only the loops that `counters` needs, and the filters on those alone."""
        needed = set(counters)
        for loop in reversed(self.loops):
            if loop.depth in needed:
                needed |= loop.iterations.counters
        return Nest(
            tuple(loop for loop in self.loops if loop.depth in needed),
            tuple(condition for condition in self.filters if condition.counters <= needed),
        )

    def outer(self, count: int) -> "Nest":
        return self.around(loop.depth for loop in self.loops[:count])


@dataclass(frozen=True)
class Scope:
    nest: Nest = Nest()  # noqa: RUF009 (a tuple)
    indices: tuple[tuple[str, Node], ...] = ()
    # What must hold, as far as data can tell, for Python to reach this branch.
    branch_conditions: tuple[Node, ...] = ()

    def looping(self, name: str, index: Node, loop: Loop) -> "Scope":
        nest = self.nest._replace(loops=(*self.nest.loops, loop))
        return replace(self, nest=nest, indices=(*self.indices, (name, index)))

    def filtered(self, condition: Node) -> "Scope":
        if condition is ONE:
            return self
        return replace(self, nest=self.nest._replace(filters=(*self.nest.filters, condition)))

    def where(self, condition: Node, outcome: bool) -> "Scope":
        return replace(
            self, branch_conditions=(*self.branch_conditions, may_be(condition, outcome))
        )

    def origin(self, syntax: Syntax) -> Origin:
        return Origin([syntax], self.indices)


def may_be(condition: Node, outcome: bool) -> Node:
    """A formula without variables that is 0 wherever `condition` cannot have that outcome."""
    if not condition.varies:
        return condition if outcome else apply("==", condition, 0)
    if condition.op != "select":
        return ONE
    test, if_true, if_false = condition.args
    through_true = both(may_be(test, True), may_be(if_true, outcome))
    through_false = both(may_be(test, False), may_be(if_false, outcome))
    return ONE if through_false is ONE else select(through_true, ONE, through_false)


class Domains:
    """Enumerates loop nests, each only once."""

    def __init__(self) -> None:
        self._known: dict[Nest, Domain] = {Nest(): Domain.point()}

    def of(self, nest: Nest) -> Domain:
        if nest not in self._known:
            self._known[nest] = self._enumerate(nest)
        return self._known[nest]

    def _enumerate(self, nest: Nest) -> Domain:
        inner = nest.loops[-1] if nest.loops else None
        for k, condition in reversed(list(enumerate(nest.filters))):
            if inner is None or inner.depth in condition.counters:
                others = nest.filters[:k] + nest.filters[k + 1 :]
                return self.of(Nest(nest.loops, others)).where(condition)
        assert inner
        return self.of(Nest(nest.loops[:-1], nest.filters)).nested(inner.depth, inner.iterations)

    def first(self, nest: Nest, condition: Node) -> Counters | None:
        """The first term at which `condition` holds, as a batch of one."""
        if condition is ZERO:
            return None
        for counters in self.of(nest).batches():
            hits = np.flatnonzero(evaluate(condition, counters))
            if hits.size:
                return {depth: values[hits[:1]] for depth, values in counters.items()}
        return None

    def first_reached(self, scope: Scope, condition: Node) -> Counters | None:
        """The first term at which Python would arrive here and find `condition` true."""
        reached = reduce(both, (*scope.branch_conditions, condition))
        if self.first(scope.nest.around(reached.counters), reached) is None:
            return None
        return self.first(scope.nest, reached)

    def numbering(self, nest: Nest) -> tuple[Node, int]:
        """A formula that numbers the terms of `nest`, and how many numbers it spans.

        Terms that a filter removes may leave gaps.
        """
        number, size = ZERO, 1
        for k, loop in enumerate(nest.loops):
            if loop.iterations.constant:
                number, size = (
                    number * loop.iterations + loop.counter,
                    size * loop.iterations.detail,
                )
                continue
            outer = self.of(nest.outer(k))
            lengths = np.zeros(size, dtype=np.int64)
            lengths[outer.values(number)] = outer.values(loop.iterations)
            number = read(Table(np.cumsum(lengths) - lengths), number) + loop.counter
            size = int(lengths.sum())
        return number, size
