"""A smooth job from its model to its result."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from partita.problems import start_check
from partita.problems.arrays import Floats, Numbers
from partita.problems.kernels.objective import Objective
from partita.problems.model import build
from partita.problems.schema import Model, Options, Variable
from partita.solvers.local_team import LocalTeam
from partita.solvers.reports import Monitor, Outcome, Result, Solution, Status
from partita.solvers.smooth import lbfgs, points
from partita.solvers.smooth.asynchronous import Asynchronous, Stop
from partita.solvers.smooth.block import Goal
from partita.solvers.smooth.ending import Checked, at_precision_limit, checked
from partita.solvers.smooth.plan import one_block, plan_blocks
from partita.solvers.smooth.watch import Watch, finite
from partita.solvers.structure.partition import THIN, partition
from partita.solvers.team import Team

DEFAULT_TOLERANCE = 1e-6
# A block smaller than this spends more time on messages than it saves.
_VARIABLES_PER_ACTOR = 50_000


def warm_up() -> None:
    """Compile what every job needs, and run each code path once."""
    lbfgs.warm_up()
    objective = "sum((x[i] - x[i - 1])**2 + x[i]**2 for i in range(1, 40))"
    model = Model(variables={"x": Variable(shape=40, start=1)}, minimize=objective)
    job = SmoothJob(model, {}, Options(actors=2, max_iterations=2), Monitor())
    with LocalTeam(job.plan(1)) as team:
        job.solve(team)


class SmoothJob:
    """Create it, `plan`, then `solve` on a team of the planned size."""

    def __init__(
        self, model: Model, arrays: Mapping[str, Numbers], options: Options, monitor: Monitor
    ) -> None:
        self.problem = build(model, arrays)
        self.options = options
        self.tolerance = options.tolerance or DEFAULT_TOLERANCE
        self.watch = Watch(monitor, options.time_limit, self.problem.sense)
        self.warnings: list[str] = []
        self._plan = one_block(self.problem, self.problem.start)

    def plan(self, free_cpus: int) -> int:
        """Cut the problem, and return the number of workers it needs."""
        problem, asked = self.problem, self.options.actors
        size = problem.program.size
        count = min(asked or min(free_cpus, size // _VARIABLES_PER_ACTOR), size)
        if asked and count < asked:
            self.warnings.append(
                f"{asked} actors were asked for, but there are only {size} variables."
            )
        if count < 2:
            return 1
        cut = partition(problem, count)
        if cut.mostly_shared:
            self.warnings.append(
                f"The model ran as one block: cut into {count}, {cut.shared_fraction:.0%} of its "
                f"terms and {len(cut.coupled) / size:.0%} of its variables would be shared."
            )
            return 1
        if not asked and cut.shared_fraction > THIN:
            return 1
        self._plan = plan_blocks(problem, problem.start, cut, count)
        return count

    def solve(self, team: Team) -> Outcome:
        final = None
        try:
            limit = self.options.max_iterations
            goal = Goal(self.tolerance, math.inf if limit is None else limit)
            method = Asynchronous(team, self._plan, goal, self.watch)
            start = self._checked_start()
            setup_seconds = self.watch.monitor.elapsed
            stop, point = method.run(start, self._check)
            final = point.x
        finally:
            self.watch.answer(final, final=True)
        status, message = self._verdict(stop, point)
        tallies = method.tallies
        self.watch.show(point.total.value, point.residual, tallies, final=True)
        result = Result(
            status=status,
            message=message,
            objective=finite(self.problem.sense * point.total.value + 0.0),
            residual=finite(point.residual),
            method="async",
            actors=team.size,
            iterations=max(tally.iterations for tally in tallies),
            evaluations=max(tally.evaluations for tally in tallies),
            setup_seconds=setup_seconds,
            solve_seconds=self.watch.monitor.elapsed - setup_seconds,
            warnings=self.warnings,
        )
        return Outcome(result, self.problem.solution(point.x))

    def best_solution(self) -> Solution | None:
        x = self.watch.best_point()
        return None if x is None else self.problem.solution(x)

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self.problem.program)

    def _check(self, x: Floats) -> Checked:
        return checked(self._objective, x, self.problem.bounds)

    def _checked_start(self) -> Checked:
        problem, start = self.problem, self._check(self.problem.start)
        if not math.isfinite(start.total.value):
            raise start_check.bad_value(problem)
        if not math.isfinite(start.residual) or problem.bounds:
            usable = np.isfinite(points.free_gradient(start.x, start.gradient, problem.bounds))
            if not usable.all():
                raise start_check.bad_gradient(problem, int(usable.argmin()))
        return start

    def _verdict(self, stop: Stop, point: Checked) -> tuple[Status, str]:
        gradient = f"the largest entry of the projected gradient is {point.residual:.2g}"
        short = f"{gradient}, above the tolerance of {self.tolerance:g}"
        if stop == "cancelled":
            return stop, f"Cancelled, and the best point so far is kept: {gradient}."
        if stop == "unbounded" and point.total.value < points.UNBOUNDED:
            passed = "-1e20 while falling" if self.problem.sense > 0 else "1e20 while rising"
            return stop, f"The objective passed {passed}. Check its sign, or add bounds."
        if point.residual <= self.tolerance and math.isfinite(point.total.value):
            return "converged", f"Converged to a stationary point: {gradient}."
        if stop in ("time_limit", "iteration_limit"):
            limit = "time limit" if stop == "time_limit" else "iteration limit"
            return stop, f"Stopped at the {limit}, and the best point is kept: {short}."
        if at_precision_limit(self._objective, point, self.problem.bounds):
            return "precision_limit", (
                f"No step can lower the objective by more than its rounding error, though {short}."
            )
        return "stalled", (
            f"No step made progress, though {short}. The objective may have a kink or the edge of "
            "its domain here, or variables of very different scales. Try smoothing abs, min and "
            "max, adding bounds, rescaling, or another start."
        )
