"""A slow actor, a crowd of clients, and the cost of messages. Prints Markdown."""

import argparse
import time
from contextlib import nullcontext
from statistics import median, quantiles

import numpy as np

from benchmarks import cases, small_jobs
from benchmarks.peers import TOLERANCE
from benchmarks.serving import Service, slowed

CLIENTS, JOBS, CANCELLED = 20, 500, 0.1


def slow_actor():
    case = cases.denoising(4 * 10**6)
    print("| method | rebalancing | seconds | one actor slowed | gain over `sync` |")
    print("| --- " * 5 + "|")
    with Service() as service:
        runs = [("sync", False), *((m, r) for m in ("async", "coupled") for r in (False, True))]
        for method, rebalance in runs:
            options = {"method": method, "actors": 2, "rebalance": rebalance}
            usual, slow = (_solve_seconds(service, case, factor, options) for factor in (1, 3))
            if method == "sync":
                baseline = slow
            figures = f"{usual:.1f} | {slow:.1f} | {baseline / slow:.1f}"
            print(f"| `{method}` | {'on' if rebalance else 'off'} | {figures} |", flush=True)


def _solve_seconds(service, case, factor, options):
    job = service.submit(case.model, case.data, tolerance=TOLERANCE, **options)
    while not (job["progress"] and job["progress"]["per_actor"]):
        job = service.job(job, wait=0.02)
    with slowed(job["progress"]["per_actor"][1]["pid"], factor) if factor > 1 else nullcontext():
        job = service.job(job, wait=500)
    assert case.residual(service.point(job)) <= 1.001 * TOLERANCE, job
    return job["result"]["solve_seconds"]


def crowd():
    with Service() as service:
        small_jobs.run_crowd(service.http, CLIENTS, 40, CANCELLED)  # so that all code is loaded
        before = _resting_level(service)
        began = time.perf_counter()
        statuses = small_jobs.run_crowd(service.http, CLIENTS, JOBS, CANCELLED)
        print(f"{JOBS} jobs in {time.perf_counter() - began:.0f} s: {dict(statuses)}")
        print(f"MB, processes and free CPUs: {before} before, {_resting_level(service)} after")


def _resting_level(service):
    time.sleep(4)
    free_cpus = service.http.get("/v1/cluster").json()["free_cpus"]
    return round(service.memory() / 1e6), len(service.processes()), free_cpus


def polling():
    case, seconds = cases.wood(10**7), []
    with Service() as service:
        job = service.submit(case.model)
        while job["state"] in ("queued", "running"):
            began = time.perf_counter()
            job = service.job(job)
            seconds.append(time.perf_counter() - began)
            time.sleep(0.02)
    middle, slow = 1e3 * median(seconds), 1e3 * quantiles(seconds, n=100)[98]
    print(f"{len(seconds)} polls beside a large job: median {middle:.1f} ms, 99% {slow:.0f} ms")


def messages():
    """The coordinator's processor time for one offer, with the answers that it sends."""
    print("| actors | offers | coordinator's CPU for an offer, ms |\n" + "| --- " * 3 + "|")
    for label, nodes in (("both on its node", 0), ("one on another node", 2)):
        with Service(nodes=nodes) as service:
            job = service.submit(_ENDLESS, method="async", actors=2, tolerance=1e-12)
            while not job["progress"] or job["progress"]["iteration"] < 50:
                job = service.job(job, wait=0.2)
            coordinator = service.coordinator(job)
            before = _meter(coordinator, service.job(job))
            time.sleep(3)
            cpu, offers = np.subtract(_meter(coordinator, service.job(job)), before)
            print(f"| {label} | {offers:.0f} | {1e3 * cpu / offers:.2f} |", flush=True)


_ENDLESS = {
    "variables": {"x": {"shape": 20_000}},
    "minimize": "(x[0] - 1)**2 + sum(1e6*(x[i] - x[i-1])**2 + (x[i] - sin(i/1e3))**2"
    " for i in range(1, 20_000))",
}


def _meter(process, job):
    offers = sum(actor["accepted"] + actor["rejected"] for actor in job["progress"]["per_actor"])
    return sum(process.cpu_times()[:2]), offers


def main():
    parts = {part.__name__: part for part in (slow_actor, crowd, polling, messages)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    for name in parser.parse_args().parts or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
