"""The matrix and the long vectors of a Newton step at one site."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from partita.problems.arrays import Floats, Mask
from partita.problems.program import Program
from partita.solvers.curvature.hessian import Hessian
from partita.solvers.linalg.factor import Factoriser
from partita.solvers.linalg.iterative import NotPositiveDefinite
from partita.solvers.linalg.symmetric import Matrix
from partita.solvers.smooth import points
from partita.solvers.smooth.site import Reading, Site

# A variable this near a bound that it is heading for is sent there, not solved for.
_NEAR = 1e-3


class Direction(NamedTuple):
    """Sums over a direction d; those of several sites add up."""

    slope: float  # g'd
    square: float  # d'Dd, in the metric of the damping


class NewtonVectors:
    """Bertsekas's projected Newton step, apart from how its system is solved."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.free: Mask = np.ones(site.size, dtype=bool)
        self.metric: Floats = np.ones(1)
        self.right_side = self._direction = np.zeros(0)
        self._to_bounds: Floats | None = None
        self._largest_diagonal: Floats | float = 0.0

    @property
    def now(self) -> Reading:
        return self.site.now

    def prepare(self, diagonal: Callable[[], Floats], gauss_newton: bool) -> None:
        """Choose the free variables and the metric for the current point."""
        site = self.site
        x, gradient = site.point.x[: site.size], site.point.gradient[: site.size]
        self.free[:] = True
        if site.bounds:
            lower, upper = (side[: site.size] for side in site.bounds)
            gradient = points.free_gradient(x, gradient, (lower, upper))
            distance = np.where(gradient > 0, lower, upper) - x
            near = (gradient != 0) & (np.abs(distance) <= _NEAR * np.minimum(1, upper - lower))
            near &= np.abs(distance) * diagonal() <= np.abs(gradient)
            self.free = ~(near | points.held(x, site.point.gradient[: site.size], (lower, upper)))
            self._to_bounds = np.where(near, 2 * distance, 0.0)
        self.free[site.fixed] = False
        self.right_side = -gradient
        self.metric = np.ones(1)
        if gauss_newton:  # Marquardt's scaling, which makes the step independent of units
            self._largest_diagonal = np.maximum(diagonal(), 0.5 * self._largest_diagonal)
            self.metric = np.where(self._largest_diagonal > 0, self._largest_diagonal, 1.0)

    def shift(self, damping: float) -> Floats:
        return np.broadcast_to(damping * self.metric, self.site.size)

    def set_direction(self, solution: Floats) -> Direction:
        self._direction = solution if self._to_bounds is None else solution + self._to_bounds
        weighted = solution * self.metric if len(self.metric) > 1 else solution
        square = float(solution @ weighted) * (
            1.0 if len(self.metric) != 1 else float(self.metric[0])
        )
        return Direction(-float(self.right_side @ self._direction), square)

    def attempt(self, length: float) -> Reading:
        self.move(length)
        self.site.evaluate(self.site.trial)
        return self.digest()

    def move(self, length: float) -> None:
        site = self.site
        x = site.new_trial().x
        np.multiply(self._direction, length, out=x[: site.size])
        x[: site.size] += site.point.x[: site.size]
        if site.bounds:
            np.clip(x, *site.bounds, out=x)

    def digest(self) -> Reading:
        point, trial = self.site.point, self.site.trial
        self.site.measure(trial)
        step = trial.x - point.x
        slopes = points.slope(step, point.gradient), points.slope(step, trial.gradient)
        return Reading(trial.total, trial.residual, trial.steepest, *slopes)

    def accept(self) -> None:
        self.site.accept_trial()


class NewtonSystem(NewtonVectors):
    """With the Hessian of the site's own program."""

    def __init__(self, site: Site, program: Program, hessian: Hessian | None = None) -> None:
        super().__init__(site)
        self.factoriser = Factoriser()
        self.matrix: Matrix
        self._hessians = {False: hessian} if hessian else {}
        self._make_hessian = partial(Hessian, program)

    def linearise(self, gauss_newton: bool) -> None:
        assert self.site.objective
        if gauss_newton not in self._hessians:
            self._hessians[gauss_newton] = self._make_hessian(gauss_newton)
        self.matrix = self._hessians[gauss_newton](self.site.objective, self.site.true_x())
        self.prepare(cache(self.matrix.diagonal), gauss_newton)

    def solve(self, damping: float) -> Direction | None:
        """None if the damped matrix is not positive definite."""
        try:
            solve = self.factoriser.factorise(self.matrix, self.free, self.shift(damping))
            return self.set_direction(solve(self.right_side))
        except NotPositiveDefinite:
            return None
