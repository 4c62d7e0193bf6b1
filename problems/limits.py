"""How large a problem may be. The operator sets each limit by its PARTITA_ variable."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pydantic import BaseModel


class Limits(BaseModel):
    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _applied.set(self)
        try:
            yield
        finally:
            _applied.reset(token)


_applied: ContextVar[Limits | None] = ContextVar("limits", default=None)


def current() -> Limits:
    return _applied.get() or Limits()
