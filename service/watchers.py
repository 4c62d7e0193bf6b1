"""Waking the coroutines that wait for a job, from the threads that change it."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Watchers:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: dict[asyncio.Event, tuple[str, asyncio.AbstractEventLoop]] = {}

    @contextmanager
    def watch(self, job_id: str) -> Iterator[asyncio.Event]:
        """An event that is set at each change. Clear it before reading the job, not after."""
        changed = asyncio.Event()
        with self._lock:
            self._waiting[changed] = job_id, asyncio.get_running_loop()
        try:
            yield changed
        finally:
            with self._lock:
                del self._waiting[changed]

    def wake(self, job_id: str | None = None) -> None:
        """Wake the watchers of one job, or of all."""
        with self._lock:
            for changed, (watched, loop) in self._waiting.items():
                if job_id in (None, watched) and not loop.is_closed():
                    loop.call_soon_threadsafe(changed.set)
