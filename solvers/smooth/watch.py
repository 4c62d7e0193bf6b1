"""What every method shares: limits, progress, and requests for the best point so far."""

import math
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Literal, NamedTuple

from partita.problems.arrays import Floats
from partita.solvers.reports import ActorProgress, Monitor, Progress
from partita.solvers.team import Place

Interruption = Literal["cancelled", "time_limit"]


class Tally(NamedTuple):
    """One actor's work so far."""

    place: Place
    variables: int
    iterations: int = 0
    evaluations: int = 0
    accepted: int = 0
    rejected: int = 0


class Watch:
    def __init__(self, monitor: Monitor, time_limit: float, sense: int) -> None:
        self.monitor = monitor
        self._time_limit = time_limit
        self._sense = sense
        self._next_progress = 0.0
        self._lowest = math.inf
        self._lock = threading.Lock()
        self._requests: list[Future[Floats | None]] = []
        self._ended = False
        self._last_point: Floats | None = None

    @property
    def interruption(self) -> Interruption | None:
        if self.monitor.cancelled.is_set():
            return "cancelled"
        return "time_limit" if self.monitor.elapsed >= self._time_limit else None

    @property
    def progress_is_due(self) -> bool:
        return self.monitor.elapsed >= self._next_progress

    def show(
        self, value: float, residual: float, tallies: Sequence[Tally], final: bool = False
    ) -> None:
        """Publish progress. The interval grows with the job's age, so histories stay short."""
        elapsed = self.monitor.elapsed
        self._next_progress = elapsed + min(max(0.05, elapsed / 100), 2.0)
        # A move accepted by its slopes may raise the computed sum by a rounding error.
        self._lowest = value if final else min(self._lowest, value)
        actors = [
            ActorProgress(node=t.place.node, pid=t.place.pid, **{f: getattr(t, f) for f in _SHOWN})
            for t in tallies
        ]
        self.monitor.publish(
            Progress(
                elapsed=elapsed,
                iteration=max((tally.iterations for tally in tallies), default=0),
                objective=finite(self._sense * self._lowest + 0.0),
                residual=finite(residual),
                per_actor=actors,
            )
        )

    def best_point(self) -> Floats | None:
        """Called from another thread; waits until the method answers."""
        request: Future[Floats | None] = Future()
        with self._lock:
            if self._ended:
                return self._last_point
            self._requests.append(request)
        return request.result()

    @property
    def point_is_wanted(self) -> bool:
        return bool(self._requests)

    def answer(self, x: Floats | None, final: bool = False) -> None:
        with self._lock:
            requests, self._requests = self._requests, []
            if final:
                self._ended, self._last_point = True, x
        for request in requests:
            request.set_result(x)


_SHOWN = ("variables", "iterations", "accepted", "rejected")


def finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
