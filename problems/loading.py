"""From a stored request to the problem that a solver takes. This runs in an actor."""

from collections.abc import Mapping
from typing import NamedTuple

from partita.problems.arrays import Numbers
from partita.problems.classes import (
    ProblemClass,
    check_method,
    constrained_class,
    needless_structure,
    needs_matrices,
)
from partita.problems.constrained import Constrained
from partita.problems.constraints import build_constrained
from partita.problems.formats.dec import with_blocks
from partita.problems.formats.files import read_file
from partita.problems.kinds import Madaline, Pooling
from partita.problems.madaline import Training, training_of
from partita.problems.pooling import Network, network_of
from partita.problems.reading import Inputs, load_problem
from partita.problems.schema import Model, Options


class Unconstrained(NamedTuple):
    model: Model
    arrays: Mapping[str, Numbers]


Loaded = Unconstrained | Constrained | Network | Training


def load(inputs: Inputs, options: Options) -> tuple[ProblemClass, Loaded]:
    problem_class, problem = _classified(inputs, options)
    check_method(problem_class, options)
    if inputs.structure is not None:
        if problem_class != "linear" or not isinstance(problem, Constrained):
            raise needless_structure(problem_class)
        problem = with_blocks(problem, inputs.structure)
    return problem_class, problem


def _classified(inputs: Inputs, options: Options) -> tuple[ProblemClass, Loaded]:
    if inputs.problem_format != "json":
        problem = read_file(inputs.problem, inputs.problem_format)
        return constrained_class(problem.is_linear, options), problem
    statement, arrays = load_problem(inputs.problem, inputs.data_files)
    if isinstance(statement, Pooling):
        return "quadratic", network_of(statement)
    if isinstance(statement, Madaline):
        return "madaline", training_of(statement, arrays)
    if not needs_matrices(statement, options):
        return "smooth", Unconstrained(statement, arrays)
    problem = build_constrained(statement, arrays)
    return constrained_class(problem.is_linear, options), problem
