"""Conjugate gradients, for matrices that are known only by their products."""

from collections.abc import Callable

import numpy as np

from partita.problems.arrays import Floats

_REDUCTION = 1e-6


class NotPositiveDefinite(Exception):
    pass


def conjugate_gradients(
    times: Callable[[Floats], Floats], diagonal: Floats, right_side: Floats
) -> Floats:
    """Solve approximately. Every iterate is downhill for the quadratic, so any may be used."""
    if not (diagonal > 0).all():
        raise NotPositiveDefinite
    solution, remainder = np.zeros(len(right_side)), right_side.copy()
    direction = remainder / diagonal
    square = first_square = float(remainder @ direction)
    for _ in range(100 + int(10 * np.sqrt(len(right_side)))):
        if square <= _REDUCTION**2 * first_square:
            break
        product = times(direction)
        curvature = float(direction @ product)
        if not curvature > 0:
            raise NotPositiveDefinite
        solution += square / curvature * direction
        remainder -= square / curvature * product
        scaled = remainder / diagonal
        previous, square = square, float(remainder @ scaled)
        direction = scaled + square / previous * direction
    return solution
