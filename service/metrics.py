"""What the service counts for Prometheus."""

from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from partita.actors.pool import Pool
from partita.service.job import Job

_SECONDS = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3600)


class Metrics:
    def __init__(self, pool: Pool, job_counts: Callable[[], tuple[int, int]]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"partita_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str) -> Histogram:
            return Histogram(f"partita_{name}", meaning, registry=registry, buckets=_SECONDS)

        self.accepted = counter("jobs_accepted", "Jobs accepted.")
        self.crashes = counter("job_crashes", "Runs lost to a dead actor or node.")
        self.requests = counter("http_requests", "HTTP answers.", "status")
        self._ended = counter("jobs_ended", "Jobs ended.", "class", "status")
        self._waited = histogram("job_queue_seconds", "From a job's acceptance to its start.")
        self._ran = histogram("job_run_seconds", "From a job's start to its end.")
        gauges: list[tuple[str, str, Callable[[], float]]] = [
            ("jobs_queued", "Jobs that wait.", lambda: job_counts()[0]),
            ("jobs_running", "Jobs that run.", lambda: job_counts()[1]),
            ("nodes", "Nodes that have CPUs.", lambda: len(pool.nodes)),
            ("cpus", "CPUs in all.", lambda: pool.cpus.total),
            ("cpus_free", "CPUs that no job holds.", lambda: pool.cpus.free),
            ("actors", "Actors that have started, busy or not.", lambda: pool.workers),
        ]
        for name, meaning, read in gauges:
            Gauge(f"partita_{name}", meaning, registry=registry).set_function(read)

    def note_ending(self, job: Job) -> None:
        self._ended.labels(job.problem_class, job.result.status if job.result else job.state).inc()
        if job.started_at and job.finished_at:
            self._waited.observe((job.started_at - job.created_at).total_seconds())
            self._ran.observe((job.finished_at - job.started_at).total_seconds())
