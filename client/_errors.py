"""The client's exceptions, and the exit statuses of a command.

PartitaError
    InputError          sending the same again will not help
    ServiceError        the service failed, is full or is out of reach
    WaitTimeoutError    the job has not ended yet; also a TimeoutError
"""

from typing import Any

SOLVED, NOT_SOLVED, BAD_INPUT, REPAIRED = 0, 1, 2, 3
EXIT_STATUSES = {
    "converged": SOLVED,
    "precision_limit": SOLVED,
    "optimal": SOLVED,
    "repaired": REPAIRED,
}


class PartitaError(Exception):
    """`code` is for programs, `message` gives the cause, and `where` the place if there is one."""

    __module__ = "partita"  # so that a traceback shows the public name

    def __init__(self, code: str, message: str, where: str | None = None) -> None:
        super().__init__(f"{where}: {message}" if where else message)
        self.code = code
        self.message = message
        self.where = where

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.message, self.where)


class InputError(PartitaError):
    """The problem, an option, a file, the job's id or the API key is wrong."""

    __module__ = "partita"


class ServiceError(PartitaError):
    """The service failed, or stayed full or out of reach for as long as the client tried."""

    __module__ = "partita"


class WaitTimeoutError(PartitaError, TimeoutError):
    """The job did not end in the time given. It goes on."""

    __module__ = "partita"


def exit_status(error: PartitaError) -> int:
    return BAD_INPUT if isinstance(error, InputError) else NOT_SOLVED
