"""Rounds of calls on one object in each worker of a team."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from partita.solvers.team import Awaited, Link, Team

_POLL = 0.05
Call = tuple[str, tuple[Any, ...]]


class End(NamedTuple):
    """Ends a task, so that its worker can start another. It is sent back as the last word."""

    worker: int


class Abandoned(Exception):
    """A round was given up because some worker did not answer."""


@dataclass
class _Calls(Awaited):
    calls: list[Call]


@dataclass
class _Reply(Awaited):
    worker: int
    value: Any


def end_tasks(team: Team, give_up: Callable[[], bool]) -> None:
    """Whatever the tasks still had to say is dropped."""
    for worker in range(team.size):
        team.send(worker, End(worker))
    running = team.size
    while running:
        message = team.receive(_POLL)
        running -= isinstance(message, End)
        if message is None and give_up():
            raise Abandoned


class Crew:
    """Worker k holds `factory(*arguments[k])`."""

    def __init__(
        self,
        team: Team,
        factory: Callable[..., object],
        arguments: Sequence[tuple[Any, ...]],
        give_up: Callable[[], bool],
    ) -> None:
        self._team = team
        self._give_up = give_up
        self._queued: list[Call] = []
        self.seconds = [0.0] * team.size  # that each has kept the rounds waiting
        for worker, own in enumerate(arguments):
            team.start(worker, _serve, worker, factory, own)

    def tell(self, method: str, *arguments: Any) -> None:
        """A call without an answer. It travels with the next round."""
        self._queued.append((method, arguments))

    def ask(self, method: str, *common: Any, each: Sequence[Any] = ()) -> list[Any]:
        """One round. Worker k's last argument is `each[k]`, if that is given."""
        queued, self._queued, began = self._queued, [], time.monotonic()
        for worker in range(self._team.size):
            own = (method, (*common, *each[worker : worker + 1]))
            self._team.send(worker, _Calls([*queued, own]))
        values: dict[int, Any] = {}
        while len(values) < self._team.size:
            if (reply := self._team.receive(_POLL)) is not None:
                values[reply.worker] = reply.value
                self.seconds[reply.worker] += time.monotonic() - began
            elif self._give_up():
                raise Abandoned
        return [values[worker] for worker in range(self._team.size)]


def _serve(
    link: Link, worker: int, factory: Callable[..., object], arguments: tuple[Any, ...]
) -> None:
    member = factory(*arguments)
    while isinstance(message := link.receive(None), _Calls):
        values = [getattr(member, method)(*given) for method, given in message.calls]
        link.send(_Reply(worker, values[-1]))
    link.send(End(worker))
