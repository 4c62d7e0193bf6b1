"""One job's passage through the pool, as the service sees it."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import ray

from partita.actors.engine import Submission
from partita.actors.failures import has_returned, result_of
from partita.actors.messages import Lease
from partita.actors.pool import Pool
from partita.problems.classes import ProblemClass, idle_options
from partita.problems.data_files import separated
from partita.problems.solution import Solution
from partita.solvers.reports import Outcome, Progress, Result
from partita.solvers.team import WorkerError

__all__ = ["JobRun", "Submission"]

_TICK_SECONDS = 0.1

# How long a job may run on after a cancel or its time limit before its coordinator is killed:
# during set-up, which cannot be interrupted; before its first point; and with a point to lose.
_SET_UP_GRACE = 0.25
_FIRST_POINT_GRACE = 1.5
_LAST_GRACE = 30.0

_COORDINATOR = "The job's coordinating actor"


class _Overdue(Exception):
    def __init__(self, status: Literal["cancelled", "time_limit"]) -> None:
        self.status = status


class JobRun:
    """Takes over one reserved CPU. `execute` gives back every CPU and worker, however it ends."""

    def __init__(self, pool: Pool, submission: Submission) -> None:
        self._pool = pool
        self._submission = submission
        self.problem_class: ProblemClass | None = None  # once the problem is analysed
        self._cpus = 1
        self._members: list[Lease] = []
        self._started_at: float | None = None
        self._solving_since: float | None = None
        self._progress_call: ray.ObjectRef[list[Progress]] | None = None
        self._has_point = False
        # Shared with the threads that call `cancel` and `best_solution`.
        self._lock = threading.Lock()
        self._coordinator: Lease | None = None
        self._cancelled_at: float | None = None
        self._solution: Solution | None = None

    def execute(self, on_progress: Callable[[Progress], None]) -> Outcome:
        """Run the job to its end. Raises InputError or WorkerError.

        The solution lies in the object store, so it must be saved before Ray ends.
        """
        try:
            outcome = self._run(on_progress)
            self._solution = outcome.solution
            return outcome
        except _Overdue as overdue:
            if self._coordinator is not None:
                self._pool.replace(self._coordinator)
            return self._empty_outcome(overdue)
        finally:
            with self._lock:
                coordinator, self._coordinator = self._coordinator, None
            self._pool.give_back([coordinator, *self._members] if coordinator else [])
            self._hold_cpus(0)

    def cancel(self) -> None:
        with self._lock:
            if self._cancelled_at is None:
                self._cancelled_at = time.monotonic()
                self._forward_cancel()

    def best_solution(self) -> Solution | None:
        """The best point so far, or the final one; None if there is none."""
        coordinator = self._coordinator
        if coordinator is None or self._solving_since is None:
            return self._solution
        call = coordinator.actor.best_solution.remote(coordinator.number)
        while self._coordinator is not None:
            if has_returned(call, _TICK_SECONDS):
                with suppress(WorkerError):  # `execute` reports it
                    return _own_copy(result_of(call, _COORDINATOR)) or self._solution
                break
        return self._solution

    def _run(self, on_progress: Callable[[Progress], None]) -> Outcome:
        self._check_limits(grace=0)
        (coordinator,) = self._pool.lease(1, lambda: self._check_limits(grace=0))
        self._started_at = time.monotonic()
        with self._lock:
            self._coordinator = coordinator
            self._forward_cancel()
        size = self._set_up(coordinator)
        result, solution = self._solve(coordinator, size, on_progress)
        assert self.problem_class
        result.warnings += idle_options(self.problem_class, self._submission.options)
        if size > self._pool.cpus:
            cpus = "1 CPU" if self._pool.cpus == 1 else f"{self._pool.cpus} CPUs"
            result.warnings.append(
                f"The job's {size} actors share {cpus}; with fewer actors it may run faster."
            )
        return Outcome(result, solution)

    def _set_up(self, coordinator: Lease) -> int:
        """Have the problem read and cut. Returns the number of workers it needs."""
        actor, lease = coordinator.actor, coordinator.number
        # As arrays, the files are read in place from the object store; bytes would be copied.
        inputs = self._submission.inputs
        inputs = inputs._replace(data_files=separated(inputs.data_files))
        submission = self._submission._replace(inputs=inputs)
        call = actor.set_up.remote(lease, submission, self._elapsed())
        self.problem_class = self._await_set_up(call)
        # All are held while planning, so that no other job counts on the same ones.
        self._cpus += self._pool.reserve_free_cpus()
        size: int = self._await_set_up(actor.plan.remote(lease, self._cpus))
        self._hold_cpus(min(size, self._pool.cpus))
        return size

    def _await_set_up(self, call: "ray.ObjectRef[Any]") -> Any:
        while not has_returned(call, _TICK_SECONDS):
            self._check_limits(_SET_UP_GRACE)
        return result_of(call, _COORDINATOR)

    def _solve(
        self, coordinator: Lease, size: int, on_progress: Callable[[Progress], None]
    ) -> Outcome:
        if size == 1:
            call = coordinator.actor.solve_alone.remote(coordinator.number)
        else:
            self._members = self._pool.lease(size, lambda: self._check_limits(_SET_UP_GRACE))
            call = coordinator.actor.solve_with.remote(coordinator, self._members)
        self._solving_since = time.monotonic()
        while not has_returned(call, _TICK_SECONDS):
            self._relay_progress(coordinator, on_progress, patience=0.02)
            self._check_limits(_LAST_GRACE if self._has_point else _FIRST_POINT_GRACE)
        if self._progress_call is not None:  # made before the end, so it may miss the last reports
            self._relay_progress(coordinator, on_progress, patience=_LAST_GRACE)
        self._relay_progress(coordinator, on_progress, patience=_LAST_GRACE)
        outcome: Outcome = result_of(call, _COORDINATOR)
        return outcome

    def _relay_progress(
        self, coordinator: Lease, on_progress: Callable[[Progress], None], patience: float
    ) -> None:
        """A call that is not answered in time is kept for the next turn."""
        call = self._progress_call or coordinator.actor.take_progress.remote(coordinator.number)
        self._progress_call = call
        if has_returned(call, patience):
            self._progress_call = None
            for progress in result_of(call, _COORDINATOR):
                self._has_point |= progress.objective is not None
                on_progress(progress)

    def _forward_cancel(self) -> None:
        if self._coordinator is not None and self._cancelled_at is not None:
            self._coordinator.actor.cancel.remote(self._coordinator.number)

    def _check_limits(self, grace: float) -> None:
        if self._cancelled_at is not None and time.monotonic() - self._cancelled_at >= grace:
            raise _Overdue("cancelled")
        if self._elapsed() > self._submission.options.time_limit + grace:
            raise _Overdue("time_limit")

    def _elapsed(self) -> float:
        return 0.0 if self._started_at is None else time.monotonic() - self._started_at

    def _hold_cpus(self, count: int) -> None:
        self._pool.change_reservation(held=self._cpus, wanted=count)
        self._cpus = count

    def _empty_outcome(self, overdue: _Overdue) -> Outcome:
        solving = 0.0 if self._solving_since is None else time.monotonic() - self._solving_since
        event = "was cancelled" if overdue.status == "cancelled" else "reached its time limit"
        message = (
            f"The job {event}, and its actors did not answer, so its best point is lost."
            if self._has_point
            else f"The job {event} during its set-up, before it had a point to return."
        )
        result = Result(
            status=overdue.status,
            message=message,
            objective=None,
            residual=None,
            method=self._submission.options.method,
            actors=len(self._members) or 1,
            iterations=0,
            evaluations=0,
            setup_seconds=self._elapsed() - solving,
            solve_seconds=solving,
        )
        return Outcome(result, None)


def _own_copy(solution: Solution | None) -> Solution | None:
    """Views of the object store would pin its memory, and do not outlive Ray."""
    return None if solution is None else {name: np.array(x) for name, x in solution.items()}
