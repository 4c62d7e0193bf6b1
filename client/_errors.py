"""How a command ends."""

SOLVED, NOT_SOLVED, BAD_INPUT, REPAIRED = 0, 1, 2, 3
EXIT_STATUSES = {
    "converged": SOLVED,
    "precision_limit": SOLVED,
    "optimal": SOLVED,
    "repaired": REPAIRED,
}

# The error codes that blame the service. Every other one blames the input.
_SERVICE_FAULTS = {"worker_failed", "internal_error", "disk_full", "service_unavailable"}


class CommandError(Exception):
    def __init__(self, code: str, message: str, where: str | None = None) -> None:
        super().__init__(f"{where}: {message}" if where else message)
        self.fault = {"code": code, "message": message, "where": where}
        self.exit_status = NOT_SOLVED if code in _SERVICE_FAULTS else BAD_INPUT
