"""Why the service turns down a request that is well formed, or will not start."""

from partita.problems.errors import InputError


class NotFoundError(InputError):
    def __init__(self, job_id: str) -> None:
        super().__init__("not_found", f"there is no job '{job_id}'", "id")


class ConflictError(InputError):
    """The request does not fit the state that the job is in."""


class StartError(Exception):
    """The settings or the data folder do not allow a start."""
