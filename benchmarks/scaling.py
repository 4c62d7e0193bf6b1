"""Two actors against one, growth with size, and the time of a tiny job. Prints Markdown."""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks import cases
from benchmarks.peers import TOLERANCE
from benchmarks.serving import Service, timed_once


def speed_up(repeats):
    print("| problem | method | 1 actor | 2 actors | ratio | two halves | their ratio |")
    print("| --- " * 7 + "|")
    for make, size, method in (
        (cases.wood, 4 * 10**6, "async"),
        (cases.denoising, 4 * 10**6, "async"),
        (cases.logistic, 10**6, "coupled"),
    ):
        case, half = make(size), make(size // 2)
        # Alternating them spreads the machine's drift evenly.
        runs = [
            [*(timed_once(case, method=method, actors=k) for k in (1, 2)), _halves(half, method)]
            for _ in range(repeats)
        ]
        one, two, halves = map(median, zip(*runs, strict=True))
        figures = " | ".join(f"{x:.2f}" for x in (one, two, one / two, halves, one / halves))
        print(f"| {case.name} | `{method}` | {figures} |", flush=True)


def _halves(half, method):
    """Two separate jobs of half the size, at once: what two cores give without any exchange."""
    options = {"method": method, "actors": 1, "tolerance": TOLERANCE}
    with Service() as service, ThreadPoolExecutor(2) as threads:
        jobs = [threads.submit(service.solve, half.model, half.data, **options) for _ in range(2)]
        return max(job.result()[0] for job in jobs)


def growth(repeats):
    print("| variables | set-up | POST to end | peak memory, MB | above rest | bytes a variable |")
    print("| --- " * 6 + "|")
    for n in (10**6, 3 * 10**6, 10**7):
        model, options = (
            cases.wood(n).model,
            {"method": "async", "actors": 2, "tolerance": TOLERANCE},
        )
        runs = []
        for _ in range(repeats):
            with Service() as service:
                seconds, job = service.solve(model, **options)
            runs.append((job["result"]["setup_seconds"], seconds))
        with Service() as service:  # sampling slows a job down, so this run is not timed
            at_rest = service.memory()
            with service.sampling_memory() as samples:
                service.solve(model, **options)
        (set_up, seconds), peak = map(median, zip(*runs, strict=True)), max(samples)
        memory = f"{peak / 1e6:.0f} | {(peak - at_rest) / 1e6:.0f} | {peak / n:.0f}"
        print(f"| {n:,} | {set_up:.2f} | {seconds:.2f} | {memory} |", flush=True)


def tiny_job(repeats):
    model = json.loads((cases.EXAMPLES / "rosenbrock.json").read_text())
    first, later = [], []
    for _ in range(repeats):
        with Service() as service:
            times = [service.solve(model)[0] for _ in range(10)]
        first.append(times[0])
        later += times[5:]
    print(f"Two variables: {median(first):.3f} s with compiling, then {median(later):.3f} s")


def main():
    parts = {part.__name__: part for part in (speed_up, growth, tiny_job)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    parser.add_argument("--repeats", type=int, default=3, help="each time is their median")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.repeats)
        print()


if __name__ == "__main__":
    main()
