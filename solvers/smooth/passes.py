"""The passes over long vectors that L-BFGS makes, fused and compiled.

An iteration is bound by memory traffic, so it is two passes: one to make the trial point and one
to digest its gradient. Vectors are padded with zeros to a whole number of lanes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from partita.problems.kernels.ir import F64, I64, LANES, POINTER, Function, Memory, Value, Variable
from partita.problems.kernels.jit import Kernel, compiled


class Passes(NamedTuple):
    """Each takes (size, lower, upper, results), then what its own comment lists."""

    # x, g -> residual, steepest free slope, 0 unless one is not finite
    measure: Kernel
    # x, g, new x, pair addresses, weights -> g . s, largest entry of s
    move: Kernel
    # x, g, new x, new g, pair addresses, scales -> as measure; new g . s; pairs . g; pairs . y
    digest: Kernel


@cache
def passes(bounded: bool, pairs: int, pair_kind: str) -> Passes:
    return Passes(
        compiled(_measure(bounded)),
        compiled(_move(bounded, pairs, pair_kind)),
        compiled(_digest(bounded, pairs, pair_kind)),
    )


class _Pass:
    def __init__(self, bounded: bool, vectors: int) -> None:
        self.function = Function([I64, *[POINTER] * (3 + vectors)])
        self.size, *addresses = self.function.arguments
        self._lower, self._upper, self._results, *self.vectors = (Memory(a, F64) for a in addresses)
        self.bounded = bounded
        self._reductions: list[tuple[Variable, bool]] = []

    def reduction(self, greatest: bool = False) -> Variable:
        """A sum or a maximum; they become the results, in the order made."""
        self._reductions.append((Variable(self.function.constant(0, F64, LANES)), greatest))
        return self._reductions[-1][0]

    def rows(self, addresses: Memory, count: int, kind: str) -> list[Memory]:
        return [Memory(Memory(addresses.base, POINTER).load(k), kind) for k in range(count)]

    @contextmanager
    def sweep(self) -> Iterator[Value]:
        with self.function.loop(0, self.size, LANES) as i:
            if self.bounded:
                self.lower, self.upper = self._lower.load(i, LANES), self._upper.load(i, LANES)
            yield i
        for k, (reduction, greatest) in enumerate(self._reductions):
            lanes = reduction.get()
            self._results.store(k, lanes.lane_maximum() if greatest else lanes.lane_sum())

    def free(self, x: Value, g: Value) -> Value:
        """The gradient, less the entries that push against a bound."""
        if not self.bounded:
            return g
        at_lower, at_upper = x.test("<=", self.lower), x.test(">=", self.upper)
        held = (at_lower & g.test(">", 0.0)) | (at_upper & g.test("<", 0.0)) | (at_lower & at_upper)
        return held.choose(g.like(0.0), g)

    def measures(self) -> list[Variable]:
        return [self.reduction(greatest=True), self.reduction(greatest=True), self.reduction()]

    def measure(self, measures: Sequence[Variable], x: Value, free: Value) -> None:
        residual, steepest, invalid = measures
        projected = free.maximum(x - self.upper).minimum(x - self.lower) if self.bounded else free
        residual.set(residual.get().maximum(abs(projected)))
        steepest.set(steepest.get().maximum(abs(free)))
        invalid.add(free * 0.0)


def _measure(bounded: bool) -> Function:
    loop = _Pass(bounded, 2)
    measures = loop.measures()
    with loop.sweep() as i:
        x, g = (vector.load(i, LANES) for vector in loop.vectors)
        loop.measure(measures, x, loop.free(x, g))
    return loop.function


def _move(bounded: bool, pairs: int, kind: str) -> Function:
    loop = _Pass(bounded, 5)
    xs, gs, moved, addresses, weight_array = loop.vectors
    rows = loop.rows(addresses, 2 * pairs, kind)
    *weights, gradient_weight = (weight_array.load(k).widened(LANES) for k in range(2 * pairs + 1))
    slope, longest = loop.reduction(), loop.reduction(greatest=True)
    with loop.sweep() as i:
        x, g = xs.load(i, LANES), gs.load(i, LANES)
        free = loop.free(x, g)
        step = free * gradient_weight
        for row, weight in zip(rows, weights, strict=True):
            step = step + row.load(i, LANES).to(F64) * weight
        new = x + step
        if bounded:
            new = free.test("==", g).choose(new.maximum(loop.lower).minimum(loop.upper), x)
        moved.store(i, new)
        slope.add(free * (new - x))
        longest.set(longest.get().maximum(abs(new - x)))
    return loop.function


def _digest(bounded: bool, pairs: int, kind: str) -> Function:
    """The last row of each half, s and y, receives the new pair, scaled to fit its type."""
    loop = _Pass(bounded, 6)
    *points, addresses, scales = loop.vectors
    rows = loop.rows(addresses, 2 * pairs, kind)
    s_scale, y_scale = scales.load(0).widened(LANES), scales.load(1).widened(LANES)
    measures, slope = loop.measures(), loop.reduction()
    by_gradient, by_y = ([loop.reduction() for _ in rows] for _ in range(2))
    with loop.sweep() as i:
        x, g, new_x, new_g = (vector.load(i, LANES) for vector in points)
        free, s, y = loop.free(new_x, new_g), new_x - x, new_g - g
        if bounded:
            # Curvature is wanted among the variables that move.
            still = s.test("==", 0.0) & (x.test("<=", loop.lower) | x.test(">=", loop.upper))
            y, new_g = still.choose(y.like(0.0), y), still.choose(y.like(0.0), new_g)
        loop.measure(measures, new_x, free)
        slope.add(new_g * s)
        fresh = {pairs - 1: (s * s_scale).to(kind), 2 * pairs - 1: (y * y_scale).to(kind)}
        stored_y = fresh[2 * pairs - 1].to(F64)
        for k, row in enumerate(rows):
            if k in fresh:
                row.store(i, fresh[k])
            entries = (fresh.get(k) or row.load(i, LANES)).to(F64)
            by_gradient[k].add(entries * free)
            by_y[k].add(entries * stored_y)
    return loop.function
