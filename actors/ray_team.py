"""A team of Ray actors, and each one's link to the coordinator."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

from partita.actors.failures import translate
from partita.actors.parcels import Parcel, pack, unpack
from partita.solvers.local_team import Mailbox
from partita.solvers.team import Place


class Lease(NamedTuple):
    """A worker on loan to one job. Calls carry the number, so a late one reaches no later job."""

    actor: Any
    place: Place
    number: int

    def post(self, message: Any) -> None:
        self.actor.deliver.remote(self.number, pack(message))


class Inbox(Mailbox):
    """A mailbox of parcels. They are opened by the receiver, so that it is told of a bad one."""

    def __init__(self) -> None:
        super().__init__()
        self.stored_messages = 0

    def deliver(self, parcel: Parcel) -> None:
        self.stored_messages += not isinstance(parcel, bytes)
        self.put(parcel)

    def receive(self, timeout: float | None) -> Any | None:
        parcel = super().receive(timeout)
        return None if parcel is None else unpack(parcel)


class RayLink:
    def __init__(self, coordinator: Lease, inbox: Inbox) -> None:
        self.send = coordinator.post
        self.receive = inbox.receive


class RayTeam:
    """Lives in the coordinator's actor, which fills `inbox`."""

    def __init__(self, coordinator: Lease, inbox: Inbox, members: Sequence[Lease]) -> None:
        self.size = len(members)
        self._coordinator = coordinator
        self._inbox = inbox
        self._members = members

    def place(self, worker: int) -> Place:
        return self._members[worker].place

    def start(self, worker: int, task: Callable[..., None], *arguments: Any) -> None:
        member = self._members[worker]
        call = member.actor.run_task.remote(
            member.number, self._coordinator, pack((task, arguments))
        )
        # The call lasts as long as the task, so it fails if the task raises or the actor dies.
        who = f"Actor {worker + 1} of {self.size} (process {member.place.pid})"
        call.future().add_done_callback(partial(_report_failure, self._inbox, who))

    def send(self, worker: int, message: Any) -> None:
        self._members[worker].post(message)

    def receive(self, timeout: float | None) -> Any | None:
        return self._inbox.receive(timeout)


def _report_failure(inbox: Inbox, who: str, call: Future[None]) -> None:
    if (error := call.exception()) is not None:
        inbox.put(translate(error, who))
