"""Why the service turns down a request that is well formed, or will not start."""

import errno

from partita.problems.errors import InputError


class NotFoundError(InputError):
    def __init__(self, job_id: str) -> None:
        super().__init__("not_found", f"there is no job '{job_id}'", "id")


class ConflictError(InputError):
    """The request does not fit the state that the job is in."""


class QueueFullError(InputError):
    def __init__(self, most: int) -> None:
        message = f"{most} jobs are queued, the limit PARTITA_MAX_QUEUED_JOBS; try again later"
        super().__init__("queue_full", message)


def is_disk_full(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


class StartError(Exception):
    """The settings or the data folder do not allow a start."""
