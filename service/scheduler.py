"""The queue, and a thread for each running job."""

import logging
import threading
from dataclasses import dataclass
from datetime import UTC, datetime

from partita.actors.pool import Pool
from partita.actors.run import JobRun, Submission
from partita.problems.errors import InputError
from partita.problems.schema import Options
from partita.problems.solution import Solution
from partita.service.files import JobFiles, load_point, save_point
from partita.service.job import Fault, Job
from partita.service.store import Store
from partita.service.watchers import Watchers
from partita.solvers.reports import Progress
from partita.solvers.team import WorkerError

STOP_SECONDS = 2.0

log = logging.getLogger(__name__)


@dataclass
class _Running:
    job: Job
    run: JobRun | None = None
    cancelled_by_user: bool = False


class Scheduler:
    def __init__(self, store: Store, pool: Pool, watchers: Watchers) -> None:
        self._store, self._pool, self._watchers = store, pool, watchers
        self._changed = threading.Condition()
        self._queued: dict[str, Job] = {}  # oldest first
        self._running: dict[str, _Running] = {}
        self.stopping = False
        for job in store.unfinished():
            job.state, job.started_at, job.progress = "queued", None, None
            store.update(job)
            self._queued[job.id] = job
        threading.Thread(target=self._dispatch, name="dispatcher", daemon=True).start()

    def add(self, job: Job, files: JobFiles, idempotency_key: str | None) -> str:
        """Store and queue the job. Returns its id, or that of the job which has the key."""
        with self._changed:
            job_id = self._store.add(job, files, idempotency_key)
            if job_id == job.id:
                self._queued[job_id] = job.model_copy()
                self._changed.notify_all()
        return job_id

    def cancel(self, job_id: str) -> None:
        with self._changed:
            if job := self._queued.pop(job_id, None):
                job.state = "cancelled"
                self._record_ending(job)
            elif running := self._running.get(job_id):
                running.cancelled_by_user = True
                if running.run:
                    running.run.cancel()

    def best_solution(self, job_id: str) -> Solution | None:
        running = self._running.get(job_id)
        return running.run.best_solution() if running and running.run else None

    def announce_stop(self) -> None:
        """Start no more jobs, and let go of everyone who waits for one."""
        self.stopping = True
        self._watchers.wake()

    def close(self) -> None:
        """Interrupt the running jobs. They stay unfinished in the store, to be run again."""
        self.announce_stop()
        with self._changed:
            self._changed.notify_all()
            for running in self._running.values():
                if running.run:
                    running.run.cancel()
            self._changed.wait_for(lambda: not self._running, STOP_SECONDS)

    def _dispatch(self) -> None:
        while not self.stopping:
            with self._changed:
                self._changed.wait_for(lambda: self._queued or self.stopping)
            # The job is chosen only once a CPU is free, so that a late, urgent one goes first.
            if self._pool.reserve_cpu(timeout=0.5) and not self._start_next():
                self._pool.release_cpu()

    def _start_next(self) -> bool:
        with self._changed:
            if self.stopping or not self._queued:
                return False
            job = max(self._queued.values(), key=lambda job: job.options.get("priority", 0))
            running = self._running[job.id] = _Running(self._queued.pop(job.id))
        threading.Thread(target=self._see_through, args=(running,), daemon=True).start()
        return True

    def _see_through(self, running: _Running) -> None:
        job = running.job
        try:
            self._solve(running)
        except Exception as error:
            if not self.stopping:
                job.state, job.error = "failed", _fault(job, error)
        try:
            if job.has_ended:
                self._record_ending(job)
        finally:
            with self._changed:
                del self._running[job.id]
                self._changed.notify_all()

    def _solve(self, running: _Running) -> None:
        job = running.job

        def record_progress(progress: Progress) -> None:
            job.progress, job.problem_class = progress, run.problem_class or job.problem_class
            self._store.update(job, progress)
            self._watchers.wake(job.id)

        try:
            job.state, job.started_at = "running", datetime.now(UTC)
            self._store.update(job)
            files = self._store.files(job.id)
            options = Options.model_validate(job.options)
            run = JobRun(self._pool, Submission(files.inputs(), options, load_point(files.start)))
        except Exception:
            self._pool.release_cpu()
            raise
        with self._changed:
            running.run = run
            if running.cancelled_by_user or self.stopping:
                run.cancel()
        result, solution = run.execute(record_progress)
        job.problem_class = run.problem_class or job.problem_class
        was_cancelled = result.status == "cancelled"
        if was_cancelled and not running.cancelled_by_user:
            return
        if solution is not None:
            save_point(files.solution, solution)
        job.state, job.result = "cancelled" if was_cancelled else "finished", result

    def _record_ending(self, job: Job) -> None:
        job.finished_at = datetime.now(UTC)
        self._store.update(job)
        self._watchers.wake(job.id)


def _fault(job: Job, error: Exception) -> Fault:
    if isinstance(error, InputError):
        return Fault.of(error)
    log.error("job %s failed", job.id, exc_info=error)
    if isinstance(error, WorkerError):
        return Fault(code="worker_failed", message=str(error), where=None)
    return Fault(code="internal_error", message=f"{type(error).__name__}: {error}", where=None)
