"""Claims on the CPUs of a shared cluster. Ray chooses their nodes, and its autoscaler sees them.

Workers outlive their jobs, to stay warm, so they cannot live inside a job's placement group. The
group holds the CPUs, and the job runs on workers of the nodes that the group was given.
"""

import time
from contextlib import suppress
from typing import Protocol

from ray.exceptions import RayError
from ray.util import placement_group, placement_group_table, remove_placement_group

_PAUSE_SECONDS = 2.0


class Claim(Protocol):
    def nodes(self) -> list[str] | None:
        """The id of each CPU's node; None until all are granted."""

    def release(self) -> None: ...


class GroupClaim:
    def __init__(self, cpus: int) -> None:
        self._group = placement_group([{"CPU": 1}] * cpus, strategy="SPREAD")

    def nodes(self) -> list[str] | None:
        entry = placement_group_table(self._group)
        granted = entry.get("state") == "CREATED"
        return list(entry["bundles_to_node_id"].values()) if granted else None

    def release(self) -> None:
        with suppress(RayError):  # the cluster is gone, and the group with it
            remove_placement_group(self._group)


class OwnClaim:
    """On a private Ray, whose one node nobody else uses."""

    def __init__(self, node: str, cpus: int) -> None:
        self._nodes = [node] * cpus

    def nodes(self) -> list[str]:
        return self._nodes

    def release(self) -> None:
        pass


class Demand:
    """Shows the autoscaler what the next job needs, as a claim that cannot be granted yet."""

    def __init__(self) -> None:
        self._cpus = 0
        self._claim: Claim | None = None
        self._paused_until = 0.0

    def show(self, cpus: int) -> None:
        with suppress(RayError):
            # Once granted, it would only stand in the way of the jobs' own claims.
            if self._claim and self._claim.nodes():
                self._paused_until = time.monotonic() + _PAUSE_SECONDS
            cpus = cpus if time.monotonic() > self._paused_until else 0
            if cpus != self._cpus:
                if self._claim:
                    self._claim.release()
                self._cpus, self._claim = cpus, GroupClaim(cpus) if cpus else None
