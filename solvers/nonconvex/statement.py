"""A model or a file, as a job sees it. `Blending` does the same for a network."""

import numpy as np

from partita.problems.arrays import Floats
from partita.problems.constrained import Constrained
from partita.problems.errors import InputError
from partita.problems.labels import ArrayLabels
from partita.problems.solution import Solution, listed_variables, variable_arrays


class Statement:
    def __init__(self, problem: Constrained) -> None:
        self._problem = problem

    def problem(self) -> Constrained:
        return self._problem

    def solution(self, x: Floats) -> Solution:
        return self._problem.solution(x)

    def point(self, earlier: Solution) -> Floats:
        """Variables are matched by name; those that the solution lacks keep their own start."""
        if (listed := listed_variables(earlier)) is None:
            arrays = variable_arrays(earlier)
            labels = ArrayLabels({name: array.shape for name, array in arrays.items()})
            listed = [labels.names, np.concatenate([[], *(a.ravel() for a in arrays.values())])]
        names, start = self._problem.columns.names, self._problem.start
        shared, here, there = np.intersect1d(names, listed[0], return_indices=True)
        if not len(shared):
            message = f"that job's variables ({', '.join(list(earlier)[:8])}) are not in this model"
            raise InputError("invalid_start", message, "options.start_from")
        x = np.zeros(len(names)) if start is None else start.copy()
        x[here] = listed[1][there]
        return x

    def unbounded(self, variable: int, side: str) -> InputError:
        columns = self._problem.columns
        name = columns.name(variable)
        message = (
            f"'{name}' is in a nonconvex term but has no {side} bound, and none follows from the "
            "constraints; give it one"
        )
        is_model = isinstance(columns, ArrayLabels)
        return InputError(
            "invalid_model", message, f"variables.{name.split('[')[0]}" if is_model else name
        )
