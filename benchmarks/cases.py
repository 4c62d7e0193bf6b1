"""The benchmark problems: a model for partita, a NumPy gradient for SciPy, a graph for Ipopt."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass
class Case:
    name: str
    model: dict
    start: np.ndarray
    value_and_gradient: Callable
    symbolic: Callable  # (casadi, x) -> the objective
    data: dict = field(default_factory=dict)
    bounds: tuple | None = None

    def residual(self, x):
        gradient = self.value_and_gradient(x)[1]
        if self.bounds:
            gradient = np.clip(gradient, x - self.bounds[1], x - self.bounds[0])
        return float(np.abs(gradient).max())


def _chained(name, n, value_and_gradient, terms):
    model = json.loads((EXAMPLES / f"{name.lower()}.json").read_text())
    model["data"]["n"] = n
    start = np.resize(np.array(model["data"]["pattern"], dtype=float), n)
    return Case(name, model, start, value_and_gradient, lambda ca, x: ca.sum1(terms(ca, x)))


def _shifts(x, count):
    n = x.shape[0]
    return [x[k : n - count + 1 + k] for k in range(count)]


def _gathered(*slopes):
    gradient = np.zeros(len(slopes[0]) + len(slopes) - 1)
    for part, slope in zip(_shifts(gradient, len(slopes)), slopes, strict=True):
        part += slope
    return gradient


def powell(n=10**6):
    def value_and_gradient(x):
        a, b, c, d = _shifts(x, 4)
        p, q, r, s = a + 10 * b, c - d, b - 2 * c, a - d
        r3, s3 = r * r * r, s * s * s
        value = p @ p + 5 * (q @ q) + r3 @ r + 10 * (s3 @ s)
        return value, _gathered(
            2 * p + 40 * s3, 20 * p + 4 * r3, 10 * q - 8 * r3, -10 * q - 40 * s3
        )

    def terms(_, x):
        a, b, c, d = _shifts(x, 4)
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    return _chained("Powell", n, value_and_gradient, terms)


def wood(n=10**6):
    def value_and_gradient(x):
        a, _, c, _ = _shifts(x, 4)
        valley, offset = x[:-1] ** 2 - x[1:], x - 1
        p, q = valley[:-2], valley[2:]
        a1, b1, c1, d1 = _shifts(offset, 4)
        value = 100 * (p @ p) + 90 * (q @ q) + a1 @ a1 + c1 @ c1
        value += 10.1 * (b1 @ b1 + d1 @ d1) + 19.8 * (b1 @ d1)
        return value, _gathered(
            400 * a * p + 2 * a1,
            -200 * p + 20.2 * b1 + 19.8 * d1,
            360 * c * q + 2 * c1,
            -180 * q + 20.2 * d1 + 19.8 * b1,
        )

    def terms(_, x):
        a, b, c, d = _shifts(x, 4)
        valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (1 - c) ** 2
        return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)

    return _chained("Wood", n, value_and_gradient, terms)


def zangwill(n=10**6):
    def value_and_gradient(x):
        a, b, c = _shifts(x, 3)
        twice_all = 2 * (a + b + c)
        gradient = _gathered(8 * a - twice_all, 8 * b - twice_all, 8 * c - twice_all)
        return x @ gradient / 2, gradient

    def terms(_, x):
        a, b, c = _shifts(x, 3)
        return (a - b + c) ** 2 + (-a + b + c) ** 2 + (a + b - c) ** 2

    return _chained("Zangwill", n, value_and_gradient, terms)


def tridia(n=10**6):
    weights = np.arange(2.0, n + 1)

    def value_and_gradient(x):
        difference = 2 * x[1:] - x[:-1]
        weighted = weights * difference
        return weighted @ difference, _gathered(-2 * weighted, 4 * weighted)

    def terms(ca, x):
        before, after = _shifts(x, 2)
        return ca.DM(weights) * (2 * after - before) ** 2

    return _chained("TRIDIA", n, value_and_gradient, terms)


def denoising(n=10**6):
    """Smoothed total variation. The noisy image is uploaded."""
    side, weight, smoothing = round(n**0.5), 0.1, 0.01
    i, j = np.mgrid[:side, :side] / side
    clean = 0.1 + 0.5 * ((i - 0.4) ** 2 + (j - 0.45) ** 2 < 0.06) + 0.3 * (i + 0.3 * j > 0.85)
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    model = {
        "data": {"n": side, "weight": weight, "smoothing": smoothing},
        "variables": {"u": {"shape": ["n", "n"], "start": "noisy"}},
        "minimize": "0.5*sum((u[i, j] - noisy[i, j])**2 for i in range(n) for j in range(n))"
        " + weight*sum(sqrt((u[i+1, j] - u[i, j])**2 + (u[i, j+1] - u[i, j])**2 + smoothing**2)"
        " for i in range(n - 1) for j in range(n - 1))",
    }

    def value_and_gradient(x):
        u = x.reshape(side, side)
        down, right = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        length = np.sqrt(down * down + right * right + smoothing**2)
        gradient = u - noisy
        value = np.vdot(gradient, gradient) / 2 + weight * length.sum()
        np.divide(weight, length, out=length)
        down *= length
        right *= length
        gradient[1:, :-1] += down
        gradient[:-1, 1:] += right
        gradient[:-1, :-1] -= down + right
        return value, gradient.ravel()

    def symbolic(ca, x):
        u, last = ca.reshape(x, side, side), side - 1
        corner = u[:last, :last]
        squares = (u[1:, :last] - corner) ** 2 + (u[:last, 1:] - corner) ** 2 + smoothing**2
        return ca.sumsqr(x - ca.DM(noisy.ravel())) / 2 + weight * ca.sum1(ca.vec(ca.sqrt(squares)))

    return Case("denoising", model, noisy.ravel(), value_and_gradient, symbolic, {"noisy": noisy})


def torsion(side=350):
    """Elastic-plastic torsion of a square bar: |u| is at most the distance to the edge."""
    h = 1 / (side - 1)
    to_edge = h * np.minimum(np.arange(side), np.arange(side)[::-1])
    distance = np.minimum.outer(to_edge, to_edge).ravel()
    model = {
        "data": {
            "n": side,
            "h": "1/(n - 1)",
            "reach": "[[h*min(i, j, n - 1 - i, n - 1 - j) for j in range(n)] for i in range(n)]",
        },
        "variables": {
            "u": {
                "shape": ["n", "n"],
                "start": "reach",
                "lower": "[-reach[i, j] for i in range(n) for j in range(n)]",
                "upper": "reach",
            }
        },
        "minimize": "sum(0.25*((u[i+1, j] - u[i, j])**2 + (u[i-1, j] - u[i, j])**2"
        " + (u[i, j+1] - u[i, j])**2 + (u[i, j-1] - u[i, j])**2) - 5*h**2*u[i, j]"
        " for i in range(1, n - 1) for j in range(1, n - 1))",
    }
    inner, low, high = slice(1, side - 1), slice(0, side - 2), slice(2, side)
    neighbours = [(high, inner), (low, inner), (inner, high), (inner, low)]

    def value_and_gradient(x):
        u, gradient = x.reshape(side, side), np.zeros((side, side))
        centre = u[inner, inner]
        value, gradient[inner, inner] = -5 * h**2 * centre.sum(), -5 * h**2
        for place in neighbours:
            half = (u[place] - centre) / 2
            value += np.vdot(half, half)
            gradient[place] += half
            gradient[inner, inner] -= half
        return value, gradient.ravel()

    def symbolic(ca, x):
        u = ca.reshape(x, side, side)
        stretch = sum(ca.sumsqr(u[place] - u[inner, inner]) for place in neighbours)
        return stretch / 4 - 5 * h**2 * ca.sum1(ca.vec(u[inner, inner]))

    bounds = (-distance, distance)
    return Case("torsion", model, distance, value_and_gradient, symbolic, bounds=bounds)


def logistic(rows=10**6, features=20_000):
    """Ridge logistic regression on something like word counts, about ten to a row.

    A word's frequency falls with its rank, and a row's words mostly share one of 200 topics.
    """
    rng, topics = np.random.default_rng(0), 200
    lengths = rng.integers(5, 16, rows)
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    frequency = 1 / (np.arange(features // topics) + 1)
    ranks = rng.choice(len(frequency), pointers[-1], p=frequency / frequency.sum())
    topic = np.repeat(rng.integers(topics, size=rows), lengths)
    topic = np.where(rng.random(len(topic)) < 0.1, rng.integers(topics, size=len(topic)), topic)
    columns = (ranks * topics + topic).astype(np.int32)
    values = 1 + np.log(rng.geometric(0.6, pointers[-1]))
    matrix = csr_array((values, columns, pointers), shape=(rows, features))
    labels = np.where(rng.random(rows) < expit(matrix @ rng.normal(0, 0.5, features)), 1.0, -1.0)
    model = {
        "data": {"d": features},
        "variables": {"w": {"shape": "d"}},
        "minimize": "sum(softplus(-y[i]*sum(val[k]*w[col[k]] for k in range(ptr[i], ptr[i+1])))"
        " for i in range(len(y))) + 0.5*sum(w[j]**2 for j in range(d))",
    }

    def value_and_gradient(w):
        margin = -labels * (matrix @ w)
        decay = np.exp(-np.abs(margin))
        value = np.maximum(margin, 0).sum() + np.log1p(decay).sum() + w @ w / 2
        return value, w - (labels * np.where(margin > 0, 1, decay) / (1 + decay)) @ matrix

    def symbolic(ca, w):
        summed = matrix.tocsc()
        summed.sum_duplicates()
        pattern = ca.Sparsity(rows, features, summed.indptr.tolist(), summed.indices.tolist())
        margin = -ca.DM(labels) * ca.mtimes(ca.DM(pattern, summed.data), w)
        return ca.sum1(ca.log1p(ca.exp(margin))) + ca.sumsqr(w) / 2

    data = {"val": values, "col": columns, "ptr": pointers, "y": labels}
    return Case("logistic", model, np.zeros(features), value_and_gradient, symbolic, data)


CASES = {
    case.__name__: case for case in (powell, wood, zangwill, denoising, tridia, torsion, logistic)
}
