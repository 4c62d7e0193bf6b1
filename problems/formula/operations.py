"""What each elementary operation computes, in NumPy. Constant folding uses the same table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from partita.problems.arrays import Numbers


def _erf(x: Numbers) -> Any:
    from scipy.special import erf  # slow to import and seldom needed

    return erf(x)


def _sigmoid(x: Numbers) -> Any:
    small = np.exp(-np.abs(x))
    return np.where(x >= 0, 1.0, small) / (1 + small)


def _comparison(test: np.ufunc) -> Callable[[Numbers, Numbers], Any]:
    """1 or 0, and NaN beside a NaN, so that a condition cannot hide a domain error."""

    def compare(a: Numbers, b: Numbers) -> Any:
        if a.dtype.kind == b.dtype.kind == "i":
            return test(a, b)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))

    return compare


def _select(condition: Numbers, a: Numbers, b: Numbers) -> Any:
    chosen = np.where(condition, a, b)
    if condition.dtype.kind == "f" and (undefined := np.isnan(condition)).any():
        return np.where(undefined, np.nan, chosen)
    return chosen


def _power(a: Numbers, b: Numbers) -> Any:
    """C's pow gives 1 for NaN**0 and 1**NaN, which would hide a domain error."""
    return np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a, b))


def _remainder(a: Numbers, b: Numbers) -> Any:
    if a.dtype.kind == b.dtype.kind == "i":
        return a - a // b * b  # NumPy vectorises integer division, but not its remainder
    return np.remainder(a, b)


# The functions of one argument that a formula may call.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": _erf,
    "abs": np.abs,
    "softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "sigmoid": _sigmoid,
    "floor": np.floor,
}

COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}

OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **COMPARISONS,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "//": np.floor_divide,
    "%": _remainder,
    "**": _power,
    "negate": np.negative,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    "select": _select,
    "undefined": np.isnan,
}


# Their last digit depends on the library that computes them.
APPROXIMATE = frozenset(FUNCTIONS) - {"sqrt", "abs", "floor"} | {"**", "atan2"}


def compute(op: str, integer: bool, *arguments: Numbers) -> Numbers:
    """Apply `op` in 64-bit integers or in doubles. The caller silences NumPy's warnings."""
    if not integer and op != "select":
        arguments = tuple(a.astype(np.float64, copy=False) for a in arguments)
    return np.asarray(OPERATIONS[op](*arguments), dtype=np.int64 if integer else np.float64)
