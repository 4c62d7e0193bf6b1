"""Choose the actors, the method and the step, and change them when progress says so.

Every choice rests on a measured property: the share of terms that a cut splits, the estimated
cost of a factorisation, or the rate at which the residual falls.
"""

import math
import time
from functools import cached_property
from typing import Literal, NamedTuple

from partita.problems.model import Problem
from partita.problems.schema import Options
from partita.solvers.curvature.cost import NewtonCost, lbfgs_step_seconds
from partita.solvers.smooth.shares import share_out
from partita.solvers.smooth.steps import Step
from partita.solvers.structure.partition import THIN, Partition, partition, reads_everything

# With less than this to do in an iteration, an actor spends more on messages than it saves.
_SECONDS_PER_ACTOR = 3e-4
_NEGLIGIBLE_SECONDS = 0.01
# Newton's method starts a model this small, if ten steps fit in that time.
_SMALL, _SMALL_SECONDS = 100, 1.0
# The iterations after which the rate of progress is trusted.
_BEFORE_NEWTON, _BEFORE_COUPLING = 25, 100
# No forecast goes beyond this many times the time spent so far.
_HORIZON = 10
# A polish may take a tenth of the time spent, or this; a small model always gets one.
_POLISH_SECONDS, _ALWAYS_POLISHED = 0.03, 20_000


class Course(NamedTuple):
    method: Literal["async", "coupled"]
    step: Step
    reason: str


class Forecast:
    """Extends the fall of the residual over the latter half of a phase."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._history: list[tuple[int, float]] = []  # iterations, and the least residual by then
        self._started = 0.0

    def note(self, iterations: int, residual: float) -> bool:
        """True if this is news."""
        last, least = self._history[-1] if self._history else (-1, math.inf)
        if iterations <= last * 1.05 or not residual > 0:
            return False
        self._started = self._started or time.monotonic()
        self._history.append((iterations, min(least, residual)))
        return True

    @property
    def spent(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        """In seconds."""
        iterations, residual = self._history[-1]
        earlier, before = next(entry for entry in self._history if 2 * entry[0] >= iterations)
        fall = math.log(before / residual) * iterations / max(iterations - earlier, 1)
        needed = max(math.log(residual / self._tolerance), 0)
        return self.spent * (needed / fall if needed < _HORIZON * fall else _HORIZON)


class Strategy:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.newton = NewtonCost(problem.program, problem.bounds is not None)
        self.warnings: list[str] = []
        self.cut: Partition | None = None
        self.actors = 1
        self.courses: list[Course] = []

    def begin(self, free_cpus: int) -> None:
        options, program = self.options, self.problem.program
        worthwhile = int(lbfgs_step_seconds(program) / _SECONDS_PER_ACTOR)
        self.actors = options.actors or max(1, min(free_cpus, worthwhile))
        if options.method == "async":
            self._cut_for_async()
            self.courses.append(
                Course("async", "lbfgs" if options.step == "auto" else options.step, "as asked")
            )
            return
        if 1 < self.actors <= program.size and not reads_everything(program):
            cut = partition(self.problem, self.actors)
            self.cut = None if cut.mostly_shared else cut
        self.courses.append(self._first_course())

    def _cut_for_async(self) -> None:
        size, asked = self.problem.program.size, self.options.actors
        if self.actors > size:
            self.actors = max(size, 1)
            if asked:
                self.warnings.append(
                    f"{asked} actors were asked for, but the model has only {size} variables."
                )
        if self.actors == 1:
            return
        cut = partition(self.problem, self.actors)
        if cut.mostly_shared:
            self.warnings.append(
                f"The model ran as one block: cut into {self.actors}, {cut.shared_fraction:.0%} "
                f"of its terms and {len(cut.coupled) / size:.0%} of its variables would be "
                "shared. The method 'coupled' can spread such a model over actors."
            )
        if cut.mostly_shared or (not asked and cut.shared_fraction > THIN):
            self.actors = 1
        else:
            self.cut = cut

    def _first_course(self) -> Course:
        options, cut = self.options, self.cut
        step: Step = "lbfgs" if options.step == "auto" else options.step
        if (
            options.step == "auto"
            and self.problem.program.size <= _SMALL
            and self.newton.allows(_SMALL_SECONDS, 10)
        ):
            return Course("coupled", "newton", "because the model has few variables")
        if options.method == "coupled":
            return Course("coupled", step, "as asked")
        if self.actors == 1:
            alone = "as asked" if options.actors else "because more actors would not be faster"
            return Course("coupled", step, alone)
        if cut and not cut.shared.terms:
            return Course("async", step, "because the blocks are independent")
        if cut and cut.shared_fraction <= THIN and step == "lbfgs":
            return Course(
                "async",
                step,
                f"because only {100 * cut.shared_fraction:.2g}% of the terms are shared",
            )
        return Course(
            "coupled",
            step,
            "as asked" if step == "newton" else "because any cut would share many terms",
        )

    def too_slow(self, forecast: Forecast, iterations: int, residual: float) -> bool:
        """Add a new course if that is likely to finish sooner."""
        course = self.courses[-1]
        if self.options.method == "async" or not forecast.note(iterations, residual):
            return False
        if iterations >= _BEFORE_NEWTON and self._may_try("newton"):
            remaining = forecast.remaining
            if self.newton.allows(remaining / 2) and self.newton.allows(
                remaining / 2, self.newton.likely_steps
            ):
                reason = (
                    f"because progress was slow after {iterations} iterations "
                    "and the Hessian is cheap to factorise"
                )
                self.courses.append(Course("coupled", "newton", reason))
                return True
        exchanging = course.method == "async" and self.cut and self.cut.shared.terms
        if (
            exchanging
            and iterations >= _BEFORE_COUPLING
            and forecast.remaining > forecast.spent / 2
        ):
            reason = f"because the blocks were converging slowly after {iterations} iterations"
            self.courses.append(Course("coupled", course.step, reason))
            return True
        return False

    def when_stuck(self, spent: float) -> bool:
        """Add a course that has not been tried, if there is one."""
        course, reason = self.courses[-1], "because no step made progress"
        if self.options.method == "async":
            return False
        if self._may_try("newton") and self.newton.allows(max(10.0, 2 * spent)):
            self.courses.append(Course("coupled", "newton", reason))
        elif course.method == "async":
            self.courses.append(Course("coupled", course.step, reason))
        elif course.step == "newton" and self.options.step == "auto" and len(self.courses) < 6:
            self.courses.append(Course("coupled", "lbfgs", reason))
        else:
            return False
        return True

    def is_spread(self, course: Course) -> bool:
        """A Newton system is left in one process where its border is too wide for a gain."""
        if self.actors == 1 or course.step != "newton":
            return self.actors > 1
        size = self.problem.program.size
        border = len(self.cut.coupled) if self.cut else self._border_of_stretches
        schur = 4e-8 * border**2 * self.actors + 1e-8 * border * size / self.actors
        return (
            schur < _NEGLIGIBLE_SECONDS
            or not self.newton.allows(60)
            or schur <= self.newton.step_seconds
        )

    @cached_property
    def _border_of_stretches(self) -> int:
        return len(share_out(self.problem, self.problem.start, self.actors, None).border)

    def _may_try(self, step: Step) -> bool:
        return self.options.step == "auto" and all(course.step != step for course in self.courses)

    def may_polish(self, spent: float, iterations: int) -> bool:
        """A start that is stationary already is suspect, and worth more time."""
        chosen = self.options.method == "auto" and self.options.step in ("auto", "newton")
        seconds = 20.0 if iterations <= 1 else max(_POLISH_SECONDS, spent / 10)
        if self.problem.program.size <= _ALWAYS_POLISHED:
            seconds = max(seconds, 3.0)
        return chosen and self.newton.allows(seconds)

    def account(self) -> str:
        """What was chosen and why, in a sentence."""
        names = {"lbfgs": "L-BFGS", "newton": "Newton"}
        parts = []
        for course in self.courses:
            together = self.actors > 1 and (course.method == "async" or self.is_spread(course))
            kind = (
                {"async": "asynchronous ", "coupled": "coupled "}[course.method] if together else ""
            )
            actors = f"{self.actors} actors" if together else "one actor"
            parts.append(f"{kind}{names[course.step]} steps on {actors}, {course.reason}")
        return f"It took {'; then '.join(parts)}."
