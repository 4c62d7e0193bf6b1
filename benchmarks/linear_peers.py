"""HiGHS and Clarabel on an MPS file, each in a process of its own, reading included."""

import multiprocessing
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.linear_cases import highs_reading, read

CAP = 30.0


class Ending(NamedTuple):
    seconds: float
    status: str
    objective: float | None = None


def _highs(path, solver):
    highs = highs_reading(path)
    highs.setOptionValue("solver", solver)
    highs.setOptionValue("run_crossover", "off")
    highs.run()
    return highs.modelStatusToString(highs.getModelStatus()).lower(), highs.getObjectiveValue()


def _clarabel(path, _):
    import clarabel

    lp = read(path)
    size = len(lp.cost)
    rows = sparse.vstack([lp.matrix, sparse.eye_array(size)], format="csr")
    lower, upper = np.r_[lp.row_lower, lp.lower], np.r_[lp.row_upper, lp.upper]
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = sparse.vstack([rows[equal], rows[above], -rows[below]], format="csc")
    sides = np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    empty = sparse.csc_array((size, size))
    solution = clarabel.DefaultSolver(empty, lp.cost, matrix, sides, cones, settings).solve()
    names = {"Solved": "optimal", "PrimalInfeasible": "infeasible"}
    return names.get(str(solution.status), str(solution.status)), solution.obj_val + lp.offset


PEERS = {
    "HiGHS simplex": (_highs, "simplex"),
    "HiGHS interior": (_highs, "ipm"),
    "Clarabel": (_clarabel, None),
}


def _run(name, path, pipe):
    solve, setting = PEERS[name]
    pipe.send("ready")
    start = time.perf_counter()
    ending = solve(path, setting)
    pipe.send(Ending(time.perf_counter() - start, *ending))


def timed_peer(name, path):
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_run, args=(name, path, theirs))
    process.start()
    try:
        ours.recv()
        return ours.recv() if ours.poll(CAP) else Ending(CAP, "stopped")
    finally:
        process.kill()
        process.join()
