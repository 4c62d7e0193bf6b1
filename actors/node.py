"""A node of a cluster: its head, one more worker, or the service's own way in."""

import ipaddress
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from partita.actors import cluster

_REACH_SECONDS = 15.0

# Ray's defaults take over twenty seconds to give up on a node.
_QUICK_HEALTH_CHECKS = {
    "health_check_initial_delay_ms": 2000,
    "health_check_period_ms": 1000,
    "health_check_timeout_ms": 3000,
    "health_check_failure_threshold": 4,
}


@contextmanager
def head_node(host: str, port: int, cpus: int) -> Iterator[cluster.RunningNode]:
    own = _resolved(socket.gethostname() if host == "0.0.0.0" else host)
    if host == "0.0.0.0" and _is_loopback(own):
        raise cluster.ClusterError("give --host the address by which other nodes reach this one")
    try:
        socket.create_server((own, port)).close()
    except OSError as fault:
        raise cluster.ClusterError(f"cannot listen on {own}, port {port}: {fault}") from None
    # A token that is made here is of no use to other machines.
    cluster.require_token(create=_is_loopback(own))
    settings: dict[str, Any] = {
        "gcs_server_port": port,
        "_system_config": cluster.SYSTEM_CONFIG | _QUICK_HEALTH_CHECKS,
    }
    with cluster.running_node(own, cpus, head=True, **settings) as node:
        yield node


@contextmanager
def joined_node(address: str, host: str | None, cpus: int) -> Iterator[cluster.RunningNode]:
    """Without a `host`, the node is at the address from which this machine reaches the head."""
    head, port, own = _reach(address)
    own = own if host in (None, "0.0.0.0") else _resolved(str(host))
    if _is_loopback(own) and not _is_loopback(head):
        raise cluster.ClusterError(f"the head at {address} cannot reach a node on {own}")
    cluster.require_token(create=False)
    with cluster.running_node(own, cpus, head=False, gcs_address=f"{head}:{port}") as node:
        yield node


@contextmanager
def joined_ray(address: str) -> Iterator[None]:
    """Ray's driver must share a machine with a node, so it brings one that has no CPUs."""
    with ExitStack() as stack:
        node = stack.enter_context(joined_node(address, None, cpus=0))
        stack.enter_context(cluster.driver_on(node))
        yield


def _reach(address: str) -> tuple[str, int, str]:
    """The head's IP address and port, and ours. A head that is still starting gets some time."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise cluster.ClusterError(f"a cluster's address is its head's HOST:PORT, not '{address}'")
    deadline = time.monotonic() + _REACH_SECONDS
    while True:
        try:
            with socket.create_connection((socket.gethostbyname(host), int(port)), 3) as line:
                return line.getpeername()[0], int(port), line.getsockname()[0]
        except (OSError, UnicodeError) as fault:
            if time.monotonic() > deadline:
                raise cluster.ClusterError(f"no Ray head answers at {address}: {fault}") from None
        time.sleep(0.25)


def _resolved(host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError) as fault:
        raise cluster.ClusterError(f"cannot find the address of '{host}': {fault}") from None


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback
