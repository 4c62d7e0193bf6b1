"""Start a problem from another job's solution."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from partita.problems.arrays import Floats
from partita.problems.errors import InputError
from partita.problems.model import Problem

_FIELD = "options.start_from"


def started_from(problem: Problem, solution: Mapping[str, Floats]) -> Problem:
    """Variables are matched by name; those that the solution lacks keep their own start."""
    start = problem.start.copy()
    arrays = problem.solution(start)
    if not arrays.keys() & solution.keys():
        message = f"that job's variables ({', '.join(list(solution)[:8])}) are not in this model"
        raise InputError("invalid_start", message, _FIELD)
    for name in (name for name in arrays if name in solution):
        if arrays[name].shape != solution[name].shape:
            message = (
                f"'{name}' has shape {list(solution[name].shape)} in that job, "
                f"but {list(arrays[name].shape)} in this model"
            )
            raise InputError("invalid_start", message, _FIELD)
        arrays[name][...] = solution[name]
    if problem.bounds:
        np.clip(start, *problem.bounds, out=start)
    return replace(problem, start=start)
