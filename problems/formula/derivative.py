"""Exact derivatives of an expression graph, as graphs again."""

import math
from collections.abc import Callable

from partita.problems.formula.graph import ONE, ZERO, Node, apply, constant, ordered, select

# The derivative of y = f(x), from x and y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "log10": lambda x, y: (1 / math.log(10)) / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "expm1": lambda x, y: apply("exp", x),
    "sqrt": lambda x, y: 0.5 / y,
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y**2,
    "asin": lambda x, y: 1 / apply("sqrt", (1 - x) * (1 + x)),
    "acos": lambda x, y: -1 / apply("sqrt", (1 - x) * (1 + x)),
    "atan": lambda x, y: 1 / (1 + x**2),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: (1 - y) * (1 + y),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -(x**2)),
    "softplus": lambda x, y: apply("sigmoid", x),
    "sigmoid": lambda x, y: y * apply("sigmoid", -x),
    "abs": lambda x, y: select(apply("<", x, 0), constant(-1), ONE),
    "negate": lambda x, y: constant(-1),
    "power": lambda x, y: y.detail * x ** (y.detail - 1),
}

Gradient = dict[Node, Node]


def gradient(root: Node, known: dict[Node, Gradient] | None = None) -> Gradient:
    """The derivative of `root` by each read of a variable or staged value, in reverse mode.

    A choice is differentiated branch by branch and then chosen again. Sweeping through it
    would multiply the NaN of the branch not taken by zero, which is still NaN.
    """
    known = {} if known is None else known
    if root in known:
        return known[root]
    partials: Gradient = {}
    adjoints = {root: ONE}
    for node in reversed(ordered(root, descend=lambda n: n.varies and not _branches(n))):
        adjoint = adjoints.get(node)
        if adjoint is None or not node.varies:
            continue
        if node.op == "read":
            partials[node] = partials.get(node, ZERO) + adjoint
        elif choice := _branches(node):
            condition, *branches = choice
            first, second = (gradient(branch, known) for branch in branches)
            for leaf in first | second:
                chosen = select(condition, first.get(leaf, ZERO), second.get(leaf, ZERO))
                partials[leaf] = partials.get(leaf, ZERO) + adjoint * chosen
        else:
            for argument, slope in zip(node.args, _slopes(node), strict=False):
                if argument.varies:
                    adjoints[argument] = adjoints.get(argument, ZERO) + adjoint * slope
    known[root] = partials
    return partials


def _branches(node: Node) -> tuple[Node, ...] | None:
    """The condition and the two branches of a choice. On a tie Python takes the first."""
    if node.op == "select":
        return node.args
    if node.op in ("min", "max"):
        a, b = node.args
        return apply("<=" if node.op == "min" else ">=", a, b), a, b
    return None


def _slopes(node: Node) -> tuple[Node, ...]:
    """The derivative of an operation by each of its arguments."""
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "+":
            return ONE, ONE
        case "-":
            return ONE, constant(-1)
        case "*":
            return b, a
        case "/":
            return 1 / b, -node / b
        case "atan2":
            return b / (a**2 + b**2), -a / (a**2 + b**2)
        case "**":
            # a**0 is flat in a and 0**b is flat in b, where the formulas give 0 * inf.
            by_base = select(b, b * a ** (b - 1), ZERO)
            return by_base, select(node, node * apply("log", a), ZERO)
        case op if op in _SLOPES:
            return (_SLOPES[op](a, node),)
    return ()  # a comparison is flat
