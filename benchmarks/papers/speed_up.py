"""Liu and Tseng's Table 1: the three parallel schemes against SDM, on a real service."""

import json
import os
import signal
import threading
import time
from contextlib import contextmanager, nullcontext
from statistics import median

from benchmarks import cases
from benchmarks.papers.tables import heading, row
from benchmarks.serving import Service

TOLERANCE, REPEATS = 1e-4, 3
PARALLEL = ["sync", "sequential", "async"]
# The paper's speed-ups with 10,000 variables, by the number of processors.
PUBLISHED = {
    cases.powell: {2: (1.93, 1.93, 1.93), 4: (3.99, 3.96, 3.95), 6: (3.71, 5.93, 5.82)},
    cases.tridia: {2: (1.23, 1.24, 1.25), 4: (3.54, 3.63, 3.62), 6: (2.09, 4.33, 4.43)},
    cases.wood: {2: (1.90, 1.89, 1.91), 4: (3.54, 3.58, 3.81), 6: (2.68, 5.18, 5.31)},
    cases.zangwill: {2: (1.79, 1.83, 1.84), 4: (3.37, 3.49, 3.78), 6: (2.53, 4.97, 5.14)},
}
PAPERS_SIZE = 10_000
# Sizes at which an iteration outweighs a message, as it did at the paper's size in its day.
LARGE = {cases.powell: 10**6, cases.tridia: 10**5, cases.wood: 10**6, cases.zangwill: 10**6}
# The slowed actor is stopped for this long, then runs for this long.
PAUSE = 0.01


@contextmanager
def slowed(pid):
    done = threading.Event()

    def pause_repeatedly():
        while not done.wait(PAUSE):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(PAUSE)
            os.kill(pid, signal.SIGCONT)

    pauser = threading.Thread(target=pause_repeatedly)
    pauser.start()
    try:
        yield
    finally:
        done.set()
        pauser.join()


def timed(service, case, method, actors, slow_one=False):
    """The seconds of solving. The answer is checked with the case's own gradient."""
    options = {"method": method, "actors": actors, "tolerance": TOLERANCE}
    posted = service.http.post("/v1/jobs", json={"problem": case.model, "options": options})
    url = f"/v1/jobs/{posted.raise_for_status().json()['id']}"
    with slowed(_last_actor(service, url)) if slow_one else nullcontext():
        job = service.http.get(url, params={"wait": 60}).json()
        while job["state"] in ("queued", "running"):
            job = service.http.get(url, params={"wait": 60}).json()
    assert job["state"] == "finished", job
    assert case.residual(service.point(job)) <= 1.001 * TOLERANCE, job["result"]
    service.http.delete(url)
    return job["result"]["solve_seconds"]


def _last_actor(service, url):
    """Its pid, from the job's first progress."""
    with service.http.stream("GET", f"{url}/events") as events:
        for line in events.iter_lines():
            if line.startswith("data:") and (actors := json.loads(line[5:]).get("per_actor")):
                return actors[-1]["pid"]
    raise RuntimeError("the job showed no actors")


def _medians(service, case, runs):
    """Alternating the runs spreads the machine's drift evenly over them."""
    rounds = [[timed(service, case, *run) for run in runs] for _ in range(REPEATS)]
    return [median(times) for times in zip(*rounds, strict=True)]


def main():
    with Service() as service:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        actors = max(cores, 2)
        nearest = min((2, 4, 6), key=lambda count: abs(count - actors))
        print(f"Seconds (speed-up) on {actors} actors; the paper's are on {nearest} processors.\n")
        methods = [f"`{method}`" for method in PARALLEL]
        heading("problem", "n", "one block", "`sdm`", *methods, "paper")
        for make, published in PUBLISHED.items():
            for n in (PAPERS_SIZE, LARGE[make]):
                case = make(n)
                runs = [("async", 1), *((method, actors) for method in ["sdm", *PARALLEL])]
                whole, sdm, *times = _medians(service, case, runs)
                cells = [f"{seconds:.3f} ({sdm / seconds:.2f})" for seconds in times]
                paper = ", ".join(f"{ratio:.2f}" for ratio in published[nearest])
                shown = paper if n == PAPERS_SIZE else ""
                row(case.name, f"{n:,}", f"{whole:.3f}", f"{sdm:.3f}", *cells, shown)

        print("\nSeconds with one actor stopped half of the time.\n")
        heading("problem", "n", *methods)
        for make, n in LARGE.items():
            case = make(n)
            times = _medians(service, case, [(method, actors, True) for method in PARALLEL])
            row(case.name, f"{n:,}", *(f"{seconds:.3f}" for seconds in times))
