"""What a worker needs to know of the solvers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from partita.problems.schema import Options
from partita.solvers.reports import Monitor, Outcome, Solution
from partita.solvers.team import Team


class Submission(NamedTuple):
    """A job as it was posted: nothing in it has been parsed but the options."""

    problem: bytes
    data_files: Sequence[tuple[str, bytes | NDArray[np.uint8]]]
    options: Options
    start: Solution | None = None


class Job(Protocol):
    def plan(self, free_cpus: int) -> int:
        """Cut the problem, and say how many workers it needs."""

    def solve(self, team: Team) -> Outcome: ...

    def best_solution(self) -> Solution | None:
        """Called from another thread, while `solve` runs."""


class Engine(Protocol):
    def warm_up(self) -> None:
        """Import and compile what every job needs."""

    def set_up(self, submission: Submission, monitor: Monitor) -> Job:
        """Read and analyse a problem. May raise InputError."""


class SmoothEngine:
    """Its imports are late so that only workers pay for the compiler, not the HTTP process."""

    def warm_up(self) -> None:
        import partita.problems.reading  # noqa: F401
        from partita.solvers.smooth.job import warm_up

        warm_up()

    def set_up(self, submission: Submission, monitor: Monitor) -> Job:
        from partita.problems.reading import load_problem
        from partita.solvers.smooth.job import SmoothJob

        model, arrays = load_problem(submission.problem, submission.data_files)
        return SmoothJob(model, arrays, submission.options, monitor, submission.start)
