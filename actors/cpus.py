"""The cluster's nodes, and the account of the CPUs that this service's jobs hold on them."""

import threading
from typing import NamedTuple

import ray


class Node(NamedTuple):
    id: str
    name: str
    address: str
    cpus: int


def solving_nodes() -> list[Node]:
    """The nodes that are alive and have a CPU."""
    return [
        Node(
            node["NodeID"],
            f"{node['NodeManagerHostname']}-{node['NodeID'][:6]}",
            node["NodeManagerAddress"],
            cpus,
        )
        for node in ray.nodes()  # type: ignore[no-untyped-call]
        if node["Alive"] and (cpus := int(node["Resources"].get("CPU", 0)))
    ]


class CpuAccount:
    """Safe to use from any thread. When nodes leave, more may be held than there are."""

    def __init__(self) -> None:
        self.total = 0
        self._held = 0
        self._lock = threading.Lock()

    @property
    def free(self) -> int:
        return max(self.total - self._held, 0)

    def take(self, least: int, most: int) -> int:
        """As many as are free, up to `most`; or none, if that is less than `least`."""
        with self._lock:
            count = min(self.free, most) if self.free >= least else 0
            self._held += count
            return count

    def give_back(self, count: int) -> None:
        with self._lock:
            self._held -= count
