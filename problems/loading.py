"""From a stored request to the problem that a solver takes. This runs in an actor."""

from collections.abc import Mapping
from typing import NamedTuple

from partita.problems.arrays import Numbers
from partita.problems.classes import ProblemClass, check_method
from partita.problems.reading import Inputs, load_problem
from partita.problems.schema import Model, Options


class Unconstrained(NamedTuple):
    model: Model
    arrays: Mapping[str, Numbers]


Loaded = Unconstrained


def load(inputs: Inputs, options: Options) -> tuple[ProblemClass, Loaded]:
    check_method("smooth", options)
    return "smooth", Unconstrained(*load_problem(inputs.problem, inputs.data_files))
