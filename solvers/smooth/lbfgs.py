"""Projected L-BFGS: variables that press against a bound stay, and steps are clipped."""

import math

import numpy as np

from partita.problems.arrays import Floats, Ints
from partita.problems.kernels.ir import F32, F64, LANES
from partita.problems.kernels.objective import Objective, Sum
from partita.problems.model import Bounds
from partita.solvers.smooth import points
from partita.solvers.smooth.line_search import Trial, line_search
from partita.solvers.smooth.memory import CompactInverse
from partita.solvers.smooth.passes import Passes, passes
from partita.solvers.smooth.points import Point, judged_change, padded

# Vectors that outgrow the cache get fewer pairs, in single precision.
_LARGE = 8192
_NO_VARIABLES = np.empty(0, dtype=np.int64)
_SMALLEST_SCALE = 1e-290


def _storage(size: int) -> tuple[int, str]:
    return (5, F32) if size > _LARGE else (10, F64)


def warm_up() -> None:
    for bounded in (False, True):
        for size in (1, _LARGE + 1):
            passes(bounded, *_storage(size))


class Pairs:
    """The stored steps and gradient changes. Each row is scaled to entries of about 1."""

    def __init__(self, size: int, count: int, kind: str) -> None:
        self.count = count
        # One slot stays zero for the pairs not yet seen, and one takes a trial's pair.
        slots, dtype = count + 2, np.dtype(np.float32 if kind == F32 else np.float64)
        # The odd gap keeps the rows from falling on the same cache sets.
        width = (size + 15) // 16 * 16 + 16 * 9
        memory = points.aligned_zeros(2 * slots * width * dtype.itemsize // 8)
        self._rows = memory.view(dtype).reshape(2, slots, width)
        self._addresses = memory.ctypes.data + width * dtype.itemsize * np.arange(
            2 * slots
        ).reshape(2, slots)
        self.addresses = np.empty((2, 2, count), dtype=np.int64)  # now, and with the trial's pair
        self.forget()

    def forget(self) -> None:
        self._slots = [0] * self.count
        self.scales = np.zeros((2, self.count))
        self._point_at_slots()

    def keep_trial(self, scales: Floats) -> None:
        self._slots, self.scales = [*self._slots[1:], self._spare], scales
        self._point_at_slots()

    def _point_at_slots(self) -> None:
        self._spare = next(k for k in range(1, self.count + 2) if k not in self._slots)
        self.addresses[0] = self._addresses[:, self._slots]
        self.addresses[1] = self._addresses[:, [*self._slots[1:], self._spare]]

    def times(self, vector: Floats, where: Ints | slice) -> Floats:
        """[S Y]' v for a vector that is zero outside `where`."""
        products: Floats = (self._rows[:, :, where] @ vector)[:, self._slots] * self.scales
        return products.ravel()


class Lbfgs:
    """Minimises `objective` over all its variables but the `fixed` ones."""

    def __init__(
        self,
        objective: Objective,
        start: Floats,
        bounds: Bounds | None = None,
        fixed: Ints = _NO_VARIABLES,
    ) -> None:
        self.objective = objective
        self.size = objective.size
        self.bounds = bounds and (padded(bounds[0]), padded(bounds[1]))
        self.evaluations = 0
        self._fixed = fixed
        count, kind = _storage(self.size)
        self._passes: Passes = passes(bounds is not None, count, kind)
        self._pairs = Pairs(self.size, count, kind)
        self._inverse = CompactInverse(count)
        self._by_gradient = np.zeros(2 * count)

        self._results, self._weights = np.empty(4 + 4 * count), np.empty(2 * count + 1)
        self._weights_address = self._weights.ctypes.data
        self._pair_addresses = [half.ctypes.data for half in self._pairs.addresses]
        limits = [side.ctypes.data for side in self.bounds] if self.bounds else [0, 0]
        self._common = (-self.size // LANES * -LANES, *limits, self._results.ctypes.data)

        self.point = Point(self.size)
        self._points = [self.point]
        self.move_to(start)

    def step(self) -> bool:
        """One iteration. False if not even the steepest descent lowers the objective."""
        if self._inverse.count and self._search(self._inverse.direction(self._by_gradient)):
            return True
        self._forget()
        steepest_descent = np.zeros(len(self._weights))
        steepest_descent[-1] = -1 / max(self.point.steepest, _SMALLEST_SCALE)
        return self._search(steepest_descent)

    def _search(self, direction: Floats) -> bool:
        old, new = self.point, self._spare_point()
        direction[:-1] *= self._pairs.scales.ravel()
        scales = np.empty_like(self._pairs.scales)
        scales[:, :-1] = self._pairs.scales[:, 1:]

        def attempt(length: float) -> Trial:
            np.multiply(direction, length, out=self._weights)
            self._passes.move(
                *self._common,
                *old.addresses,
                new.addresses[0],
                self._pair_addresses[0],
                self._weights_address,
            )
            first_slope, longest = self._results[:2].tolist()
            if not -math.inf < first_slope < 0:
                return Trial(math.nan, math.nan, first_slope, math.nan)
            self._evaluate(new)
            difference = new.total.value - old.total.value
            rounding = old.total.rounding
            if not (
                math.isfinite(difference)
                and (difference < 0 or points.drowned(difference, rounding))
            ):
                return Trial(
                    new.total.value,
                    difference if difference > 0 else math.nan,
                    first_slope,
                    math.nan,
                )
            scales[:, -1] = max(longest, _SMALLEST_SCALE), max(old.steepest, _SMALLEST_SCALE)
            self._weights[:2] = 1 / scales[:, -1]
            self._passes.digest(
                *self._common,
                *old.addresses,
                *new.addresses,
                self._pair_addresses[1],
                self._weights_address,
            )
            self._read_measures(new)
            last_slope = float(self._results[3])
            change = judged_change(difference, (first_slope + last_slope) / 2, rounding)
            return Trial(
                new.total.value, change if new.finite else math.nan, first_slope, last_slope
            )

        with np.errstate(all="ignore"):
            if not line_search(attempt):
                return False
            self.point = new
            self._remember(scales)
        return True

    def _remember(self, scales: Floats) -> None:
        count = self._pairs.count
        by_gradient, by_y = self._results[4:].reshape(2, 2 * count) * scales.ravel()
        by_y *= scales[1, -1]
        curvature, y_y = by_y[count - 1], by_y[-1]
        if curvature > 0 and y_y > 0 and math.isfinite(by_y.sum() + by_gradient.sum()):
            self._pairs.keep_trial(scales)
            self._inverse.add(by_y)
            self._by_gradient = by_gradient
        else:
            self._refresh_products()

    def _refresh_products(self) -> None:
        if self._inverse.count:
            free = points.free_gradient(self.point.x, self.point.gradient, self.bounds)
            self._by_gradient = self._pairs.times(free[: self.size], slice(self.size))

    def _forget(self) -> None:
        self._pairs.forget()
        self._inverse.forget()

    def move_to(self, x: Floats) -> None:
        """Go on from another point, keeping what is known of the curvature."""
        self.point = self._spare_point() if self.point.pinned else self.point
        self.point.x[: self.size] = x[: self.size]
        self._evaluate(self.point)
        self._measure()
        if self.point.finite:
            self._refresh_products()

    def amend(self, where: Ints, x: Floats, gradient_change: Floats, change: Sum) -> None:
        """Take in a move of a few variables, whose effect the caller has computed."""
        if self.point.pinned:
            pinned, self.point = self.point, self._spare_point()
            self.point.copy_from(pinned)
        point, bounds = self.point, self.bounds and (self.bounds[0][where], self.bounds[1][where])
        old_x, old_gradient = point.x[where], point.gradient[where]
        gradient = old_gradient + gradient_change
        point.x[where], point.gradient[where] = x, gradient
        point.total = point.total.plus(change)

        free = points.free_gradient(x, gradient, bounds)
        free_change = free - points.free_gradient(old_x, old_gradient, bounds)
        together = len(where) and where[-1] - where[0] == len(where) - 1
        self._by_gradient += self._pairs.times(
            free_change, slice(where[0], where[-1] + 1) if together else where
        )
        if points.residual(old_x, old_gradient, bounds) < point.residual:
            point.residual = max(point.residual, points.residual(x, gradient, bounds))
            point.steepest = float(np.abs(free).max(initial=point.steepest))
        else:
            self._measure()

    def _evaluate(self, point: Point) -> None:
        self.evaluations += 1
        point.gradient.fill(0)
        point.total = self.objective.add_gradient(*point.addresses)
        if len(self._fixed):
            point.gradient[self._fixed] = 0

    def _measure(self) -> None:
        self._passes.measure(*self._common, *self.point.addresses)
        self._read_measures(self.point)

    def _read_measures(self, point: Point) -> None:
        point.residual, steepest, invalid = self._results[:3].tolist()
        point.steepest = steepest + invalid

    def _spare_point(self) -> Point:
        for point in self._points:
            if point is not self.point and not point.pinned:
                return point
        self._points.append(Point(self.size))
        return self._points[-1]
