"""partita cuts large optimisation problems into blocks and solves them on Ray actors.

`solve` needs no server, and `Client` talks to one. Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Answer",
    "Client",
    "Cluster",
    "InputError",
    "Interrupted",
    "Job",
    "PartitaError",
    "Progress",
    "Result",
    "ServiceError",
    "Solution",
    "WaitTimeoutError",
    "__version__",
    "solve",
]
__version__ = "0.1.0"

# Every process of the service imports this package too, so a name is loaded at its first use.
_EXPORTS = {
    "_client": ("Client",),
    "_errors": ("InputError", "PartitaError", "ServiceError", "WaitTimeoutError"),
    "_local": ("solve",),
    "_records": ("Cluster", "Job", "Progress", "Result"),
    "_solution": ("Answer", "Interrupted", "Solution"),
}

if TYPE_CHECKING:
    from partita._client import Client
    from partita._errors import InputError, PartitaError, ServiceError, WaitTimeoutError
    from partita._local import solve
    from partita._records import Cluster, Job, Progress, Result
    from partita._solution import Answer, Interrupted, Solution
else:

    def __getattr__(name: str) -> object:
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(import_module(f"partita.{module}"), name)
        raise AttributeError(f"module 'partita' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return __all__
