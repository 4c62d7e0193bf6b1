"""Warm workers to lend to jobs, and the account of free CPUs."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import ray
from ray.exceptions import RayError

from partita.actors.engine import Engine, Solvers
from partita.actors.failures import result_of
from partita.actors.messages import Lease
from partita.actors.worker import start_worker
from partita.problems.errors import InputError
from partita.solvers.team import Place, WorkerError

_log = logging.getLogger(__name__)

# A worker that takes longer than this to leave its job is replaced.
_RELEASE_SECONDS = 3.0
_RESTART_PAUSE_SECONDS = 1.0
_STARTS_BEFORE_GIVING_UP = 3

_State = Literal["starting", "idle", "leased", "returning"]


@dataclass(eq=False)
class _Slot:
    actor: Any
    reserve_bytes: int
    state: _State = "starting"
    place: Place | None = None
    socket_path: str = ""
    lease: int = 0
    idle_since: float = 0.0


class Pool:
    """Keeps `cpus + 1` workers warm: enough for one job's coordinator and a block on each CPU.

    More are started on demand and retired after `idle_seconds`. Needs a running Ray, and must be
    closed before Ray ends. Safe to use from any thread.
    """

    def __init__(
        self,
        cpus: int,
        engine: Engine | None = None,
        idle_seconds: float = 60,
        reserve_bytes: int = 0,
    ) -> None:
        self.cpus = cpus
        # Messages of ended jobs that went through the object store.
        self.stored_messages = 0
        self._engine = engine or Solvers()
        self._reserve_bytes = reserve_bytes
        self._idle_seconds = idle_seconds
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._free_cpus = cpus
        self._slots: list[_Slot] = []
        self._awaited = 0
        self._lease_numbers = itertools.count(1)
        self._start_failures = 0
        self._start_error = ""
        self._threads: list[threading.Thread] = []
        with self._changed:
            self._top_up()
            self._spawn(self._retire_idle_extras)

    @property
    def free_cpus(self) -> int:
        return max(self._free_cpus, 0)

    @property
    def workers(self) -> int:
        """How many workers have started and are alive."""
        with self._changed:
            return len(self._slots) - len(self._in_state("starting"))

    def is_ready(self) -> bool:
        """Whether there is a worker that has started, busy or not."""
        return self.workers > 0

    def wait_until_warm(self) -> None:
        """Raises WorkerError if workers cannot start."""
        with self._changed:
            self._wait_for_workers(lambda: self.workers > self.cpus)

    def reserve_cpu(self, timeout: float) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._free_cpus > 0 or self._closed.is_set(), timeout)
            if self._free_cpus <= 0 or self._closed.is_set():
                return False
            self._free_cpus -= 1
            return True

    def reserve_free_cpus(self) -> int:
        """Reserve all that are free, and say how many they were."""
        with self._changed:
            count = self.free_cpus
            self._free_cpus -= count
            return count

    def change_reservation(self, held: int, wanted: int) -> None:
        """Never waits. An overdraft holds back new jobs until it has been repaid."""
        with self._changed:
            self._free_cpus += held - wanted
            self._changed.notify_all()

    def release_cpu(self) -> None:
        self.change_reservation(held=1, wanted=0)

    def lease(self, count: int, while_waiting: Callable[[], None] = lambda: None) -> list[Lease]:
        """Borrow workers, starting any that are missing. `while_waiting` may raise to give up."""
        with self._changed:
            self._awaited += count
            try:
                self._top_up()
                self._wait_for_workers(lambda: len(self._in_state("idle")) >= count, while_waiting)
            finally:
                self._awaited -= count
            # The oldest first, so that extra workers stay idle and are retired.
            return [self._lend(slot) for slot in self._in_state("idle")[:count]]

    def give_back(self, leases: Iterable[Lease]) -> None:
        """Does not wait: the workers are lent again once they have dropped their job."""
        with self._changed:
            for slot in self._slots_of(leases):
                slot.state = "returning"
                self._spawn(self._await_release, slot, slot.actor.release.remote(slot.lease))

    def replace(self, lease: Lease) -> None:
        """Kill a worker that cannot be interrupted, and start another."""
        with self._changed:
            for slot in self._slots_of([lease]):
                self._discard(slot)

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            for slot in list(self._slots):
                self._discard(slot)
            self._changed.notify_all()
        for thread in self._threads:
            thread.join(_RELEASE_SECONDS)

    # The pool's own threads.

    def _watch_over(self, slot: _Slot) -> None:
        """Follow a worker from its start to its death."""
        try:
            warming_up = slot.actor.warm_up.remote(slot.reserve_bytes)
            place, socket_path = result_of(warming_up, "A starting actor")
        except (WorkerError, InputError) as error:
            if not self._closed.is_set():
                _log.error("%s", error)
            with self._changed:
                self._start_failures += 1
                self._start_error = str(error)
                self._changed.notify_all()
            self._closed.wait(_RESTART_PAUSE_SECONDS)
        else:
            with self._changed:
                slot.place, slot.socket_path = place, socket_path
                self._make_idle(slot)
            with suppress(RayError):
                ray.get(slot.actor.live.remote())
        with self._changed:
            self._discard(slot)

    def _await_release(self, slot: _Slot, release: "ray.ObjectRef[int]") -> None:
        try:
            stored_messages = ray.get(release, timeout=_RELEASE_SECONDS)
        except RayError:
            with self._changed:
                self._discard(slot)
        else:
            with self._changed:
                self.stored_messages += stored_messages
                self._make_idle(slot)

    def _retire_idle_extras(self) -> None:
        while not self._closed.wait(self._idle_seconds / 4):
            with self._changed:
                for slot in reversed(self._in_state("idle")):
                    stale = time.monotonic() - slot.idle_since > self._idle_seconds
                    if stale and len(self._slots) > self._wanted():
                        self._discard(slot)

    # The rest is called with the lock held.

    def _in_state(self, state: _State) -> list[_Slot]:
        return [slot for slot in self._slots if slot.state == state]

    def _slots_of(self, leases: Iterable[Lease]) -> list[_Slot]:
        numbers = {lease.number for lease in leases}
        return [slot for slot in self._in_state("leased") if slot.lease in numbers]

    def _wanted(self) -> int:
        return max(self.cpus + 1, len(self._in_state("leased")) + self._awaited)

    def _top_up(self) -> None:
        while not self._closed.is_set() and len(self._slots) < self._wanted():
            is_extra = len(self._slots) > self.cpus  # a job is waiting for it
            reserve_bytes = 0 if is_extra else self._reserve_bytes
            self._slots.append(_Slot(start_worker(self._engine), reserve_bytes))
            self._spawn(self._watch_over, self._slots[-1])

    def _wait_for_workers(
        self, enough: Callable[[], bool], while_waiting: Callable[[], None] = lambda: None
    ) -> None:
        failures_before = self._start_failures
        while not enough():
            if self._closed.is_set():
                raise WorkerError("The actors have been shut down.")
            if self._start_failures - failures_before >= _STARTS_BEFORE_GIVING_UP:
                raise WorkerError(self._start_error)
            while_waiting()
            self._changed.wait(0.05)

    def _lend(self, slot: _Slot) -> Lease:
        assert slot.place is not None
        slot.state, slot.lease = "leased", next(self._lease_numbers)
        return Lease(slot.actor, slot.place, slot.socket_path, slot.lease)

    def _make_idle(self, slot: _Slot) -> None:
        slot.state, slot.idle_since = "idle", time.monotonic()
        self._changed.notify_all()

    def _discard(self, slot: _Slot) -> None:
        if slot in self._slots:
            self._slots.remove(slot)
            ray.kill(slot.actor)
            self._top_up()

    def _spawn(self, target: Callable[..., None], *arguments: Any) -> None:
        thread = threading.Thread(target=target, args=arguments, daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
