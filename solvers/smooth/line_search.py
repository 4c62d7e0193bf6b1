"""A line search for the weak Wolfe conditions, along a path that may bend at bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

from partita.solvers.smooth.points import SUFFICIENT_DECREASE, UNBOUNDED

_CURVATURE = 0.9
_MOST_TRIALS = 80
_MOST_REFINEMENTS = 8


class Trial(NamedTuple):
    """A step s from the current point. `change` is NaN outside the objective's domain."""

    value: float
    change: float
    first_slope: float  # s times the gradient before it
    last_slope: float  # s times the gradient after it


def line_search(attempt: Callable[[float], Trial]) -> bool:
    """Try step lengths, 1 first. If one is good, it was the last one attempted."""
    length, good, bad = 1.0, 0.0, math.inf
    best, refinements = None, 0
    for _ in range(_MOST_TRIALS):
        trial = attempt(length)
        if trial.first_slope == 0:  # too short to change any variable
            if bad < math.inf:
                break
            length *= 1000
            continue
        decreases = trial.change <= SUFFICIENT_DECREASE * trial.first_slope < 0
        if not decreases or (best and trial.change > best.change):
            bad = length
        elif (
            trial.last_slope >= _CURVATURE * trial.first_slope
            or trial.value < UNBOUNDED
            or (best and trial.first_slope == best.first_slope)  # bounds stop every variable
            or refinements == _MOST_REFINEMENTS
        ):
            return True
        else:
            good, best = length, trial

        if best is None:
            length *= _shortening(trial)
        elif bad == math.inf:
            length *= _lengthening(trial)
        elif (refinements := refinements + 1) > _MOST_REFINEMENTS:
            break
        else:
            length = (good + bad) / 2
    return best is not None and math.isfinite(attempt(good).change)


def _shortening(trial: Trial) -> float:
    """Where the parabola through both values and the first slope is lowest."""
    if not math.isfinite(trial.change):
        return 0.2
    excess = trial.change - trial.first_slope
    if trial.first_slope > 0 or excess <= 0:
        return 0.3
    return min(0.5, max(0.02, -trial.first_slope / (2 * excess)))


def _lengthening(trial: Trial) -> float:
    """Where the slope, if it changes evenly, reaches zero."""
    rise = trial.last_slope - trial.first_slope
    return min(-trial.first_slope / rise, 30.0) if rise > 0 else 10.0
