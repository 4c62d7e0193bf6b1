"""Seeded block-angular linear programs, and checks of an answer that are not partita's own."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse


class Program(NamedTuple):
    """Minimise `cost @ x + offset`."""

    matrix: sparse.csr_array
    cost: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    offset: float = 0.0

    def shuffled(self, rng):
        rows, columns = (rng.permutation(size) for size in self.matrix.shape)
        by_row = self.row_lower[rows], self.row_upper[rows]
        by_column = self.lower[columns], self.upper[columns]
        matrix = sparse.csr_array(self.matrix[rows].tocsc()[:, columns])
        return Program(matrix, self.cost[columns], *by_row, *by_column, self.offset)

    def shifted(self, shifts):
        return self._replace(row_lower=self.row_lower + shifts, row_upper=self.row_upper + shifts)

    def in_highs(self):
        lp, by_columns = highspy.HighsLp(), self.matrix.tocsc()
        lp.num_row_, lp.num_col_ = self.matrix.shape
        lp.col_cost_, lp.offset_ = self.cost, self.offset
        lp.row_lower_, lp.row_upper_ = self.row_lower, self.row_upper
        lp.col_lower_, lp.col_upper_ = self.lower, self.upper
        entries = lp.a_matrix_
        entries.start_, entries.index_ = by_columns.indptr, by_columns.indices
        entries.value_ = by_columns.data
        highs = highspy.Highs()
        highs.silent()
        highs.passModel(lp)
        return highs


def highs_reading(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    return highs


def read(path):
    lp = highs_reading(path).getLp()
    entries, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape).tocsr()
    vectors = lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    return Program(matrix, *map(np.array, vectors), lp.offset_)


def _nonnegative(matrix, cost, row_lower, row_upper, rng):
    bounds = np.zeros(len(cost)), np.full(len(cost), np.inf)
    return Program(sparse.csr_array(matrix), cost, row_lower, row_upper, *bounds).shuffled(rng)


def stochastic(scenarios, infeasible=False, seed=1):
    """40 capacities are bought within a budget, and link the scenarios' 200 activities each."""
    rng, plants, goods, activities = np.random.default_rng(seed), 40, 60, 200

    def uses(count, each):
        rows = np.concatenate([rng.choice(count, each, replace=False) for _ in range(activities)])
        places = rows, np.repeat(np.arange(activities), each)
        return sparse.csr_array((np.ones(len(rows)), places), (count, activities))

    pattern = sparse.vstack([uses(plants, 3), uses(goods, 4)]).tocsr()
    blocks = [
        sparse.csr_array((rng.uniform(0.5, 1.5, pattern.nnz), pattern.indices, pattern.indptr))
        for _ in range(scenarios)
    ]
    capacities = sparse.vstack([-sparse.eye_array(plants + goods, plants)] * scenarios)
    matrix = sparse.block_array(
        [[np.ones((1, plants)), None], [capacities, sparse.block_diag(blocks)]]
    )
    cost = np.r_[rng.uniform(1, 3, plants), rng.uniform(1, 5, activities * scenarios) / scenarios]
    demands = rng.uniform(10, 30, (scenarios, goods))
    lower = np.r_[-np.inf, np.c_[np.full((scenarios, plants), -np.inf), demands].ravel()]
    upper = np.tile(np.r_[np.zeros(plants), np.full(goods, np.inf)], scenarios)
    return _nonnegative(matrix, cost, lower, np.r_[500 if infeasible else 5000, upper], rng)


def multicommodity(commodities, infeasible=False, seed=1):
    """The commodities share a network of 100 nodes, whose 400 arc capacities link them."""
    rng, nodes, degree = np.random.default_rng(seed), 100, 4
    tails = np.repeat(np.arange(nodes), degree)
    hops, arcs = rng.integers(2, nodes - 1, len(tails)), np.arange(len(tails))
    hops[::degree], hops[1::degree] = 1, -1  # a ring in both directions connects the nodes
    places = np.r_[tails, (tails + hops) % nodes], np.r_[arcs, arcs]
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(arcs)), places))
    flows = rng.exponential(1, (commodities, len(arcs))) ** 2
    supplies = (incidence @ flows.T).T.ravel()
    capacities = flows.sum(axis=0) * (0.45 if infeasible else 0.9)
    sharing = sparse.hstack([sparse.eye_array(len(arcs))] * commodities)
    matrix = sparse.vstack([sparse.block_diag([incidence] * commodities), sharing])
    cost = rng.uniform(1, 10, commodities * len(arcs))
    lower = np.r_[supplies, np.full(len(arcs), -np.inf)]
    return _nonnegative(matrix, cost, lower, np.r_[supplies, capacities], rng)


def optimality_error(program, x, duals):
    """The largest of the relative violations, the wrong-signed multipliers and the duality gap."""
    values = np.r_[x, program.matrix @ x]
    multipliers = np.r_[program.cost - duals @ program.matrix, duals]
    lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    nearest = np.clip(values, lower, upper)
    bounds = np.where(multipliers > 0, lower, upper)
    exists = np.isfinite(bounds)
    primal = (abs(values - nearest) / (1 + abs(nearest))).max(initial=0)
    dual = abs(multipliers[~exists]).max(initial=0) / (1 + abs(program.cost).max(initial=0))
    value = program.cost @ x
    return max(primal, dual, abs(value - multipliers[exists] @ bounds[exists]) / (1 + abs(value)))


def repair_error(program, x, shifts):
    """Shifts d are least if x also minimises d'Ax under them, with the duals d on moved rows."""
    unit = shifts / np.linalg.norm(shifts)
    moved = program.shifted(shifts)._replace(cost=np.zeros(len(x)))
    return optimality_error(moved, x, -unit / max(1, np.linalg.norm(shifts)))


def answer_of(solution):
    """The point, the duals and every row's shift, from a solution of a file in `npz` form."""
    rows = solution["duals.names"]
    moved = dict(zip(*(solution.get(f"repair.{k}", ()) for k in ("names", "values")), strict=True))
    return solution["values"], solution["duals.values"], np.array([moved.get(r, 0.0) for r in rows])
