"""The CPUs and workers that one run of a job holds."""

import itertools
import time
from collections.abc import Callable

from partita.actors.messages import Lease
from partita.actors.placement import Claim
from partita.actors.pool import Pool

# A claim that takes longer than the first is reported. After the second, a job that has begun
# makes do with the CPU that it had.
_QUIET_SECONDS, _CLAIM_SECONDS = 0.5, 10.0


class Seats:
    """Borrows `cpus` of the pool's account from its caller, who gives them back."""

    def __init__(self, pool: Pool, cpus: int, on_waiting: Callable[[str | None], None]) -> None:
        self._pool = pool
        self._borrowed = cpus
        self._on_waiting = on_waiting
        self._claim: Claim | None = None
        self._nodes: list[str] = []  # one for each CPU granted
        self.cpus = cpus
        self.leases: list[Lease] = []

    @property
    def granted(self) -> int:
        return len(self._nodes)

    def coordinator(self, while_waiting: Callable[[], None]) -> Lease:
        self._nodes = self._claimed(1, float("inf"), while_waiting)
        self.leases = self._pool.lease(self._nodes, while_waiting)
        return self.leases[0]

    def hold(self, most: int) -> int:
        """Take free CPUs, or give some back, to hold no more than `most`. Returns how many."""
        spare = max(self.cpus - max(most, self._borrowed), 0)
        self._pool.cpus.give_back(spare)
        self.cpus += self._pool.cpus.take(0, max(most - self.cpus, 0)) - spare
        return self.cpus

    def members(self, count: int, while_waiting: Callable[[], None]) -> list[Lease]:
        """The coordinator mostly waits from now on, so its CPU goes to them."""
        if (cpus := min(count, self.cpus)) > 1:
            self._release_claim()
            self._nodes = self._claimed(cpus, _CLAIM_SECONDS, while_waiting) or self._nodes
        # Neighbouring blocks exchange the most, so they go to one node.
        nodes = sorted(itertools.islice(itertools.cycle(self._nodes), count))
        self.leases += self._pool.lease(nodes, while_waiting)
        return self.leases[1:]

    def leave(self, kill: bool) -> None:
        (self._pool.replace if kill else self._pool.give_back)(self.leases)
        self._release_claim()
        self.hold(0)

    def _claimed(self, cpus: int, patience: float, while_waiting: Callable[[], None]) -> list[str]:
        self._claim, began = self._pool.claim(cpus), time.monotonic()
        while not (nodes := self._claim.nodes()):
            while_waiting()
            if (waited := time.monotonic() - began) > patience:
                break
            if waited > _QUIET_SECONDS:
                self._on_waiting(
                    f"It waits for Ray to grant {cpus} of the cluster's CPUs, "
                    "which other applications hold."
                )
            time.sleep(min(0.002 + waited / 4, 0.1))
        self._on_waiting(None)
        return nodes or []

    def _release_claim(self) -> None:
        if self._claim:
            self._claim.release()
        self._claim = None
