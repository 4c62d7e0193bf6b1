"""Start a problem from another job's solution."""

from dataclasses import replace

import numpy as np

from partita.problems.errors import InputError
from partita.problems.model import Problem
from partita.problems.solution import Solution, variable_arrays

_FIELD = "options.start_from"


def started_from(problem: Problem, earlier: Solution) -> Problem:
    """Variables are matched by name; those that the solution lacks keep their own start."""
    start, solution = problem.start.copy(), variable_arrays(earlier)
    arrays = problem.solution(start)
    if not arrays.keys() & solution.keys():
        message = f"that job's variables ({', '.join(list(earlier)[:8])}) are not in this model"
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
