"""Nonconvex test problems: the public ones, and the two random families of the GOP paper.

Androulakis, Visweswaran and Floudas give those families' form and sizes but not their numbers, so
the ranges here are our own.
"""

import json
import os
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent.parent / os.environ.get("PARTITA_TEST_DATA", "../shared/data")


def published():
    """The optimum of each public problem, by its file's name. Empty where the data is absent."""
    reference = DATA / "global/reference.json"
    entries = json.loads(reference.read_text()) if reference.exists() else {}
    return {name: entry["published"] for name, entry in entries.items() if name.endswith(".json")}


def problem(name, seed=1):
    """A public one, such as `qp/ex2_1_1.json`, or a random one, such as `pooling 5 5 3 5`."""
    if name.endswith(".json"):
        return json.loads((DATA / "global" / name).read_text())
    family, *sizes = name.split()
    generate = {"indefinite": _indefinite, "pooling": _pooling}[family]
    # RandomState's stream is the same in every version of NumPy.
    return generate(np.random.RandomState(seed), *map(int, sizes)) | {
        "name": f"{name} --seed {seed}"
    }


def _uniform(rng, low, high, *shape):
    return np.round(rng.uniform(low, high, shape), 3)


def _indefinite(rng, k, m, n):
    """With k linear variables, m dense rows, and n squares of which half are concave."""
    lam = _uniform(rng, 1, 10, n)
    lam[: n // 2] *= -1
    w, d, a = _uniform(rng, 0, 1, n), _uniform(rng, -2, 0, k), _uniform(rng, 0, 1, m, n + k)
    b = np.round(a.sum(axis=1) * _uniform(rng, 0.2, 0.3, m), 3)
    arrays = {"lam": lam, "w": w, "d": d, "A1": a[:, :n], "A2": a[:, n:], "b": b}
    row = "sum(A1[i, j]*x[j] for j in range(n)) + sum(A2[i, j]*y[j] for j in range(k))"
    return {
        "data": {"k": k, "m": m, "n": n} | {name: a.tolist() for name, a in arrays.items()},
        "variables": {
            "x": {"shape": "n", "lower": 0, "upper": 3},
            "y": {"shape": "k", "lower": 0, "upper": 3},
        },
        "minimize": "sum(lam[j]*(x[j] - w[j])**2 for j in range(n))"
        " + sum(d[j]*y[j] for j in range(k))",
        "subject_to": {"rows": f"{row} <= b[i] for i in range(m)"},
    }


def _pooling(rng, component_count, product_count, pool_count, quality_count):
    """Every arc exists. Each product needs a blend, clean components are dear, pools are cheap."""
    quality = _uniform(rng, 1, 5, component_count, quality_count)
    rank = np.argsort(np.argsort(-quality.sum(axis=1), kind="stable"))
    cleanness = rank / max(component_count - 1, 1)
    cost = np.round(6 + 6 * cleanness + _uniform(rng, 0, 4, component_count), 3)
    recipe = _uniform(rng, 0.1, 1, product_count, component_count) ** 4
    recipe /= recipe.sum(axis=1, keepdims=True)
    limit = np.round(recipe @ quality + _uniform(rng, 0.05, 0.3, product_count, quality_count), 3)
    price = np.round(recipe @ cost + _uniform(rng, 4, 7, product_count), 3)
    demand = np.round(_uniform(rng, 100, 300, product_count))
    supply = np.ceil(demand.sum() / component_count * _uniform(rng, 1, 2.5, component_count))
    size = 0.4 ** np.arange(pool_count)
    capacity = np.ceil(demand.sum() * size / size.sum())

    def levels(row):
        return {f"q{q + 1}": level for q, level in enumerate(row)}

    components = {
        f"c{i + 1}": {"cost": cost[i], "supply": supply[i], "quality": levels(quality[i])}
        for i in range(component_count)
    }
    pools = {f"o{p + 1}": {"capacity": capacity[p]} for p in range(pool_count)}
    products = {
        f"p{j + 1}": {"price": price[j], "demand": demand[j], "max_quality": levels(limit[j])}
        for j in range(product_count)
    }
    layers = [(components, pools, 0, 3), (pools, products, 0, 1), (components, products, 4, 6)]
    arcs = [
        {"from": source, "to": target, "cost": round(rng.uniform(low, high), 3)}
        for sources, targets, low, high in layers
        for source in sources
        for target in targets
    ]
    nodes = {"components": components, "pools": pools, "products": products}
    return {"kind": "pooling", **nodes, "arcs": arcs}
