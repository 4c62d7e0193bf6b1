"""partita beside SCIP on nonconvex problems, to a gap of 1e-4. Prints Markdown tables."""

import argparse
import io
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean, median

import numpy as np

from benchmarks.nonconvex_cases import problem, published
from benchmarks.nonconvex_peer import Run, checked_objective, scip
from benchmarks.serving import Service

_FOR_GOP = (
    "haverly1",
    "haverly2",
    "haverly3",
    "bental4",
    "ex2_1_1",
    "ex2_1_2",
    "ex2_1_3",
    "ex2_1_5",
)
# The sizes in the GOP paper's Tables 4 and 5.
_TABLE_4 = (
    "30 20 100, 20 20 150, 20 20 200, 300 100 200, 50 50 220, 50 50 250, 50 50 275, 50 50 300, "
    "75 75 300, 75 75 350"
)
_TABLE_5 = (
    "5 5 3 5, 10 4 4 9, 10 4 4 16, 10 4 4 18, 10 4 4 25, 10 4 5 30, 12 4 4 9, 12 4 4 25, "
    "12 4 4 30, 12 4 5 4"
)


def _seeded(seeds, *names):
    return [(name, seed) for name in names for seed in range(1, seeds + 1)]


def _named(*stems):
    return [name for name in published() if name.split("/")[1].removesuffix(".json") in stems]


# Each has its problems, partita's method and the time limit.
SECTIONS = {
    "published": (_seeded(1, *published()), "global", 60),
    "gop": (
        _seeded(1, *_named(*_FOR_GOP))
        + _seeded(10, "indefinite 5 5 8", "indefinite 20 30 14", "pooling 3 2 1 2"),
        "gop",
        60,
    ),
    "gop-limits": (
        _seeded(1, *_named("rt2", "adhya1", "ex2_1_7", "st_qpk2"))
        + _seeded(
            1, "indefinite 20 20 40", "indefinite 30 20 100", "pooling 4 3 2 2", "pooling 5 5 3 5"
        ),
        "gop",
        10,
    ),
    "seeds": (
        _seeded(5, "indefinite 30 20 100", "indefinite 20 20 200", "pooling 5 5 3 5"),
        "global",
        60,
    ),
    "paper": (
        _seeded(1, *(f"indefinite {size}" for size in _TABLE_4.split(", ")))
        + _seeded(1, *(f"pooling {size}" for size in _TABLE_5.split(", "))),
        "global",
        10,
    ),
    "largest": (
        _seeded(1, "indefinite 75 75 350", "pooling 12 4 5 4", "pooling 10 4 5 30"),
        "global",
        60,
    ),
}
_LONG_SEARCH = ("pooling 10 4 4 9", 1)


def partita(service, case, **options):
    """From POST to end. The point is checked, and its objective computed, without partita."""
    statement = problem(*case)
    seconds, job = service.solve(statement, **options)
    assert job["state"] == "finished", job
    result = job["result"]
    if result["objective"] is not None:
        response = service.http.get(f"/v1/jobs/{job['id']}/solution", params={"format": "npz"})
        objective = checked_objective(statement, dict(np.load(io.BytesIO(response.content))))
        assert abs(objective - result["objective"]) <= 1e-8 * max(1, abs(objective)), job
    return Run(result["status"], seconds, result["objective"], result["bound"])


def _peer(case, time_limit):
    return scip(problem(*case), time_limit)


def _cells(run):
    if run is None:
        return ["", ""]
    time = f"{run.seconds:.2f} s" if run.status == "optimal" else f"gap {100 * run.gap:.2g}%"
    return ["no point", ""] if run.objective is None else [time, f"{run.objective:.7g}"]


def _check_bound(case, ours, peer):
    """No bound of ours may pass a published optimum, or a point of SCIP's."""
    sign = -1 if "maximize" in problem(*case) else 1
    for known in (published().get(case[0]), peer and peer.objective):
        if known is not None and ours.bound is not None:
            assert sign * (ours.bound - known) <= 1e-5 * max(1, abs(known)), (case, ours, known)


def compare(section, without):
    cases, method, time_limit = SECTIONS[section]
    ours = peers = [None] * len(cases)
    if without != "scip":
        with ProcessPoolExecutor(min(2, os.cpu_count())) as pool:
            peers = list(pool.map(partial(_peer, time_limit=time_limit), cases))
    if without != "partita":
        with Service() as service:
            ours = [partita(service, case, method=method, time_limit=time_limit) for case in cases]
    print(f"\n{section}: method `{method}`, at most {time_limit} s\n")
    print("| problem | partita | objective | SCIP | objective |\n" + "| --- " * 5 + "|")
    for case, own, peer in zip(cases, ours, peers, strict=True):
        name = case[0] if case[0].endswith(".json") else f"{case[0]}, seed {case[1]}"
        print(f"| {' | '.join([name, *_cells(own), *_cells(peer)])} |")
        if own:
            _check_bound(case, own, peer)
    for solver, runs in (("partita", ours), ("SCIP", peers)):
        if runs and all(runs):
            proven = sum(run.status == "optimal" for run in runs)
            mean = geometric_mean(run.seconds + 1 for run in runs) - 1
            print(f"\n{solver} proved {proven} of {len(runs)}; ", end="")
            print(f"geometric mean, shifted by 1 s: {mean:.2f} s", flush=True)


def scaling(repeats):
    with Service() as service:
        runs = [[partita(service, _LONG_SEARCH, actors=n) for n in (1, 2)] for _ in range(repeats)]
    assert all(run.status == "optimal" for pair in runs for run in pair), runs
    for one, two in runs:
        print(f"{_LONG_SEARCH[0]}: one actor {one.seconds:.1f} s, two {two.seconds:.1f} s")
    print(f"Median speed-up: {median(one.seconds / two.seconds for one, two in runs):.2f}")


def main():
    names = [*SECTIONS, "scaling"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(names)}; all by default")
    parser.add_argument("--without", choices=["partita", "scip"], help="leave one solver out")
    parser.add_argument("--repeats", type=int, default=3, help="of the scaling runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(names):
        parser.error(f"no such section: {', '.join(unknown)}")
    if not published():
        print("The public problems are left out: set PARTITA_TEST_DATA to their folder.")
    for section in arguments.sections or names:
        if section == "scaling":
            scaling(arguments.repeats)
        else:
            compare(section, arguments.without)


if __name__ == "__main__":
    main()
