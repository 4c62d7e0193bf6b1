"""SCIP on a JSON problem, and a check of a solution. Neither uses any of partita's code.

Python evaluates a model's formulas, on SCIP's variables, so give it only problems that you trust.
"""

import ast
import math
import time
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pyscipopt import Expr, Model, quicksum

FEASIBLE = 1e-6


class Run(NamedTuple):
    status: str
    seconds: float
    objective: float | None
    bound: float | None

    @property
    def gap(self):
        if self.objective is None or self.bound is None:
            return math.inf
        return abs(self.objective - self.bound) / max(1, abs(self.objective))


def scip(problem, time_limit=60, gap=1e-4, **parameters):
    """With its defaults, on one thread. Building the model is not timed."""
    model = Model()
    model.hideOutput()
    objective = _pq(model, problem) if problem.get("kind") == "pooling" else _rows(model, problem)
    value, sign = model.addVar(lb=None), -1 if "maximize" in problem else 1
    model.addCons(sign * value >= sign * objective)
    model.setObjective(value, "minimize" if sign > 0 else "maximize")
    limits = {"limits/time": time_limit, "limits/gap": gap, "limits/absgap": gap}
    model.setParams(limits | parameters)
    start = time.perf_counter()
    model.optimize()
    seconds, status = time.perf_counter() - start, model.getStatus()
    status = {"gaplimit": "optimal", "timelimit": "time_limit"}.get(status, status)
    best = model.getPrimalbound() if model.getNSols() else None
    return Run(status, seconds, best, model.getDualbound())


def checked_objective(problem, solution):
    """Of a solution in the form of `?format=npz`. Asserts that it is feasible."""
    if problem.get("kind") == "pooling":
        return _checked_plan(problem, solution)
    model = Model()
    variables, objective, rows = _polynomials(model, problem)
    values = {}
    for name, array in variables.items():
        for variable, value in zip(array.flat, solution[name].flat, strict=True):
            assert variable.getLbOriginal() <= value <= variable.getUbOriginal(), name
            values[variable.name] = value

    def terms(polynomial):
        items = (Expr() + polynomial).terms.items()
        return [c * math.prod(values[v.name] for v in term.vartuple) for term, c in items]

    for row in rows:
        _assert_at_most(terms(row), 0)
    return math.fsum(terms(objective))


def _assert_at_most(terms, limit):
    excess = math.fsum(terms) - limit
    assert excess <= FEASIBLE * max([1, *map(abs, terms)]), (terms, limit)


class _Differences(ast.NodeTransformer):
    """Turns a comparison into the list of what must be at most 0."""

    def visit_Compare(self, node):
        sides, differences = pairwise(map(ast.unparse, [node.left, *node.comparators])), []
        for (left, right), comparison in zip(sides, node.ops, strict=True):
            differences += [f"({left}) - ({right})"] * (not isinstance(comparison, ast.GtE))
            differences += [f"({right}) - ({left})"] * (not isinstance(comparison, ast.LtE))
        return ast.parse(f"[{', '.join(differences)}]", mode="eval").body


def _polynomials(model, problem):
    """The variables, the objective, and the rows as polynomials that must be at most 0."""
    names = {name: np.array(value, object)[()] for name, value in problem.get("data", {}).items()}
    variables = {}
    for name, given in problem["variables"].items():
        shape = eval(str(given.get("shape", ())), names)
        ends = [np.broadcast_to(np.array(given.get(e), object), shape) for e in ("lower", "upper")]
        variables[name] = np.empty(shape, object)
        for index in np.ndindex(variables[name].shape):
            variables[name][index] = model.addVar(lb=ends[0][index], ub=ends[1][index])
    names |= {name: array[()] for name, array in variables.items()} | {"sum": quicksum}
    constraints, rows = problem.get("subject_to", []), []
    for text in constraints.values() if isinstance(constraints, dict) else constraints:
        tree = _Differences().visit(ast.parse(f"[{text}]", mode="eval"))
        rows += [row for group in eval(ast.unparse(tree), names) for row in group]
    return variables, eval(problem.get("minimize") or problem["maximize"], names), rows


def _rows(model, problem):
    _, objective, rows = _polynomials(model, problem)
    seen = {}
    for row in (Expr() + row for row in rows):
        # The two sides of an equation are given to SCIP as one row.
        opposite = seen.get(str(-row))
        if opposite is None:
            seen[str(row)] = model.addCons(row <= 0)
        else:
            model.delCons(opposite)
            model.addCons(row == 0)
    return objective


def _arcs(network):
    arcs = [a if isinstance(a, dict) else {"from": a[0], "to": a[1]} for a in network["arcs"]]
    return {(arc["from"], arc["to"]): arc for arc in arcs}


def _limits(network, flows, contents):
    """Pairs of terms and the most that they may add up to.

    `contents` lists the component and the flow of everything that reaches each product.
    """
    components, arcs = network["components"], _arcs(network)
    for ends, arc in arcs.items():
        yield [flows[ends]], arc.get("capacity", math.inf)
    for kind, end, most in (("components", 0, "supply"), ("products", 1, "demand")):
        for name, node in network[kind].items():
            through = [flow for ends, flow in flows.items() if ends[end] == name]
            yield through, node.get(most, math.inf)
            yield [-flow for flow in through], -node.get(f"min_{most}", -math.inf)
    for name, pool in network["pools"].items():
        outflows = [flow for (source, _), flow in flows.items() if source == name]
        yield outflows, pool.get("capacity", math.inf)
    for name, product in network["products"].items():
        for side, sign in (("max_quality", 1), ("min_quality", -1)):
            for quality, limit in product.get(side, {}).items():
                above = {c: node["quality"][quality] - limit for c, node in components.items()}
                yield [sign * above[c] * flow for c, flow in contents[name]], 0


def _cost(network, flows):
    return sum(
        flows[source, target]
        * (
            arc.get("cost", 0)
            + network["components"].get(source, {}).get("cost", 0)
            - network["products"].get(target, {}).get("price", 0)
        )
        for (source, target), arc in _arcs(network).items()
    )


def _pq(model, network):
    arcs, pools, contents = _arcs(network), network["pools"], defaultdict(list)
    flows = {ends: model.addVar() for ends in arcs if ends[1] not in pools}
    for (source, target), flow in flows.items():
        model.chgVarUb(flow, network["products"][target].get("demand"))
        contents[target] += [(source, flow)] * (source not in pools)
    for pool, node in pools.items():
        shares = {
            c: model.addVar(ub=a.get("max_share", 1)) for (c, to), a in arcs.items() if to == pool
        }
        outflows = {to: flow for (source, to), flow in flows.items() if source == pool}
        routes = {(c, to): model.addVar() for c in shares for to in outflows}
        if sum(share.getUbOriginal() for share in shares.values()) >= 1:
            model.addCons(quicksum(shares.values()) == 1)
        for (component, product), route in routes.items():
            model.addCons(route == shares[component] * outflows[product])
            contents[product].append((component, route))
        for product, flow in outflows.items():
            model.addCons(quicksum(routes[c, product] for c in shares) == flow)
            if sum(share.getUbOriginal() for share in shares.values()) < 1:
                model.chgVarUb(flow, 0)
        for component, share in shares.items():
            flows[component, pool] = quicksum(routes[component, to] for to in outflows)
            if "capacity" in node:
                model.addCons(flows[component, pool] <= node["capacity"] * share)
    for terms, limit in _limits(network, flows, contents):
        if limit < math.inf:
            model.addCons(quicksum(terms) <= limit)
    return _cost(network, flows)


def _checked_plan(network, solution):
    ends = zip(solution["flows.from"].tolist(), solution["flows.to"].tolist(), strict=True)
    flows, arcs = dict(zip(ends, solution["flows.flow"], strict=True)), _arcs(network)
    assert list(flows) == list(arcs)
    assert min(flows.values()) >= 0
    contents = defaultdict(list)
    for pool in network["pools"]:
        contents[pool] = [(source, flow) for (source, to), flow in flows.items() if to == pool]
        inflow = sum(flow for _, flow in contents[pool])
        outflow = sum(flow for (source, _), flow in flows.items() if source == pool)
        assert abs(inflow - outflow) <= FEASIBLE * max(1, inflow)
        for component, flow in contents[pool]:
            _assert_at_most([flow], arcs[component, pool].get("max_share", 1) * inflow)
    for (source, target), flow in flows.items():
        if target in network["products"] and flow:
            blend = contents[source] if source in network["pools"] else [(source, 1)]
            total = sum(part for _, part in blend)
            contents[target] += [(component, flow * part / total) for component, part in blend]
    for terms, limit in _limits(network, flows, contents):
        _assert_at_most(terms, limit)
    reported = (solution[f"qualities.{column}"] for column in ("node", "quality", "level"))
    for node, quality, level in zip(*reported, strict=True):
        parts = [(network["components"][c]["quality"][quality], f) for c, f in contents[node] if f]
        mean = sum(own * flow for own, flow in parts) / sum(flow for _, flow in parts)
        assert math.isclose(level, mean, rel_tol=1e-9, abs_tol=1e-12)
    return _cost(network, flows)
