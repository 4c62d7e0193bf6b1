"""What a service says about its jobs and itself, under the names that it uses over HTTP.

A newer service may add fields and statuses, so neither is refused.
"""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from partita._errors import InputError, PartitaError, ServiceError

# The codes of a failed job that blame the service. Every other one blames the input.
_SERVICE_FAULTS = {"worker_failed", "internal_error", "disk_full", "service_unavailable"}


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True)


class ActorProgress(Record):
    node: str
    pid: int
    variables: int
    iterations: int
    accepted: int
    rejected: int


class Progress(Record):
    """One report of a running job. A number that is not known, or not finite, is None."""

    elapsed: float
    iteration: int
    objective: float | None = None
    residual: float | None = None
    bound: float | None = None
    gap: float | None = None
    per_actor: list[ActorProgress] = []


class Structure(Record):
    blocks: int
    linking_rows: int
    linking_columns: int


class Result(Record):
    """How a job ended. The objective is that of the job's point, in the user's own sense."""

    status: str
    message: str
    objective: float | None = None
    residual: float | None = None
    bound: float | None = None
    gap: float | None = None
    repair_norm: float | None = None
    structure: Structure | None = None
    method: str
    actors: int
    iterations: int
    evaluations: int
    setup_seconds: float
    solve_seconds: float
    warnings: list[str] = []


class Fault(Record):
    code: str
    message: str
    where: str | None = None


class Job(Record):
    """A job as it was when the service answered. `Client.job` gives a fresh one."""

    id: str
    name: str | None = None
    problem_class: str = Field(alias="class")
    state: str
    waiting: str | None = None
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    options: dict[str, Any] = {}
    progress: Progress | None = None
    result: Result | None = None
    error: Fault | None = None

    @property
    def has_ended(self) -> bool:
        return self.state in ("finished", "failed", "cancelled")


class JobPage(Record):
    jobs: list[Job]
    next: str | None = None


class Node(Record):
    node: str
    address: str
    cpus: int
    actors: int


class Cluster(Record):
    """The service's nodes and CPUs, and how many jobs are `queued` and `running`."""

    nodes: list[Node]
    cpus: int
    free_cpus: int
    queued: int
    running: int


class Refusal(Record):
    error: Fault


def failure_of(fault: Fault) -> PartitaError:
    """The exception for a failed job's `error`."""
    kind = ServiceError if fault.code in _SERVICE_FAULTS else InputError
    return kind(fault.code, fault.message, fault.where)
