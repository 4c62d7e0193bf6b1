"""Second-order work at a point whose gradient is small, done on the whole model in one process.

A small gradient can lie far from the minimum of a flat valley, or at a saddle.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from partita.problems.arrays import Floats
from partita.problems.kernels.objective import Objective
from partita.problems.model import Problem
from partita.solvers.curvature.entries import is_sum_of_squares
from partita.solvers.curvature.hessian import Hessian
from partita.solvers.linalg.iterative import NotPositiveDefinite
from partita.solvers.smooth.newton import Newton
from partita.solvers.smooth.newton_system import NewtonSystem
from partita.solvers.smooth.patience import Patience
from partita.solvers.smooth.points import UNBOUNDED, drowned
from partita.solvers.smooth.site import Site

# A decrease is negligible below this part of the objective, or of the floor if that is larger.
_NEGLIGIBLE = 1e-10
_FLOOR = 1e-12
_INVERSE_ITERATIONS = 8


class Polished(NamedTuple):
    x: Floats
    settled: bool


class SecondOrder:
    def __init__(self, problem: Problem, objective: Objective, hessian: Hessian, x: Floats) -> None:
        self.site = Site(objective, x, problem.bounds)
        self.iterations = 0
        self._program = problem.program
        self._system = NewtonSystem(self.site, problem.program, hessian)

    def promise(self) -> float | None:
        """The decrease that a fresh Newton model predicts; None if it has no minimum."""
        with np.errstate(all="ignore"):
            self._system.linearise(gauss_newton=False)
            # A singular Hessian, as where no term reads a variable, gets the least damping.
            direction = self._system.solve(0.0) or self._system.solve(1e-14 * self._scale())
        return None if direction is None else -direction.slope / 2

    def polish(self, tolerance: float, go_on: Callable[[int], bool]) -> Polished:
        """Take Newton steps, and leave saddles, until nothing more is promised."""
        newton, patience = Newton(self._system, is_sum_of_squares(self._program)), Patience(5)
        stationary = self.site.true_x().copy()
        while go_on(self.iterations) and self.site.point.total.value > UNBOUNDED:
            now = self.site.now
            negligible = max(_NEGLIGIBLE * max(abs(now.total.value), _FLOOR), now.total.rounding)
            if now.residual <= tolerance:
                stationary, promise = self.site.true_x().copy(), self.promise()
                if promise is not None and promise <= negligible:
                    return Polished(stationary, settled=True)
                if promise is None and self._leave_saddle():
                    self.iterations += 1
                    continue
                if promise is None and newton.promise <= negligible:
                    return Polished(stationary, settled=True)
            if not (now.steepest and patience.lasts(now.total, now.residual) and newton.step()):
                fell = now.residual > tolerance and self._is_far_below(stationary)
                return Polished(self.site.true_x().copy() if fell else stationary, settled=not fell)
            self.iterations += 1
        return Polished(self.site.true_x().copy(), settled=False)

    def _is_far_below(self, x: Floats) -> bool:
        assert self.site.objective
        here, there = self.site.point.total, self.site.objective(x)[0]
        return there.value - here.value > max(
            1e-7 * abs(there.value), 1000 * here.rounding, _FLOOR**2
        )

    def _scale(self) -> float:
        """About the norm of the free part of the Hessian."""
        system = self._system
        probe = np.random.default_rng(0).choice([-1.0, 1.0], self.site.size) * system.free
        product = np.abs((system.matrix @ probe) * system.free)
        return (
            float(
                np.maximum(product, np.abs(system.matrix.diagonal()) * system.free).max(initial=0)
            )
            or 1e-100
        )

    def _leave_saddle(self) -> bool:
        """Move along a direction of negative curvature, if that really lowers the objective."""
        site, system = self.site, self._system
        with np.errstate(all="ignore"):
            direction = self._negative_curvature()
            if direction is None:
                return False
            now, reach = site.now, max(1.0, float(np.abs(site.true_x()[system.free]).max()))
            system.set_direction(direction)
            for length in reach * 0.25 ** np.arange(16):
                for sign in (1, -1):
                    trial = system.attempt(sign * length)
                    fall = now.total.value - trial.total.value
                    real = fall > _FLOOR * abs(now.total.value) and not drowned(
                        fall, now.total.rounding
                    )
                    if real and np.isfinite(fall + trial.steepest):
                        system.accept()
                        return True
        return False

    def _negative_curvature(self) -> Floats | None:
        """By inverse iteration, with about the least shift that makes the Hessian definite."""
        system, scale = self._system, self._scale()
        for damping in scale * 4.0 ** np.arange(-20, 8):
            try:
                solve = system.factoriser.factorise(
                    system.matrix, system.free, system.shift(damping)
                )
                vector = np.random.default_rng(0).normal(size=self.site.size) * system.free
                for _ in range(_INVERSE_ITERATIONS):
                    vector = solve(vector)
                    vector /= np.abs(vector).max()
            except NotPositiveDefinite:
                continue
            return vector if vector @ (system.matrix @ vector) < 0 else None
        return None
