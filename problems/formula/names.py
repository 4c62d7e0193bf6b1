"""Checks that need no data: every name is known, used once, and called properly."""

import math
from collections.abc import Collection

from partita.problems.errors import suggestion
from partita.problems.formula.operations import FUNCTIONS
from partita.problems.formula.syntax import Syntax

CONSTANTS = {"pi": math.pi, "inf": math.inf}

# The least and the most arguments of each function.
_ARITY = {
    **dict.fromkeys([*FUNCTIONS, "sum", "len"], (1, 1)),
    "atan2": (2, 2),
    "min": (2, math.inf),
    "max": (2, math.inf),
}


def names_used(formula: Syntax, declared: Collection[str]) -> set[str]:
    """The declared names that a formula reads. Raises InputError at the first misuse."""
    used = set()
    pending: list[tuple[Syntax, tuple[str, ...]]] = [(formula, ())]
    while pending:
        syntax, indices = pending.pop()
        children = [(child, indices) for child in syntax.children if child.kind != "number"]
        if syntax.kind in ("comprehension", "constraint"):
            children = _comprehension_parts(syntax, indices, declared)
        elif syntax.kind == "call":
            _check_call(syntax, syntax.value in declared or syntax.value in indices)
        elif syntax.kind in ("name", "subscript"):
            if syntax.value in declared:
                used.add(syntax.value)
            elif syntax.value not in indices and syntax.value not in CONSTANTS:
                raise syntax.error(_unknown(syntax.value, [*declared, *indices, *CONSTANTS]))
        pending.extend(reversed(children))
    return used


def _comprehension_parts(
    syntax: Syntax, indices: tuple[str, ...], declared: Collection[str]
) -> list[tuple[Syntax, tuple[str, ...]]]:
    """Each clause and the body, with the loop indices it can see."""
    body, *clauses = syntax.children
    parts = []
    for clause in clauses:
        parts.append((clause, indices))
        if clause.kind == "for":
            if clause.value in declared or clause.value in indices:
                owner = "an enclosing loop" if clause.value in indices else "the model"
                raise clause.error(
                    f"the name '{clause.value}' is used twice: {owner} already has it, "
                    "so this loop needs another index"
                )
            indices = (*indices, clause.value)
    return [*parts, (body, indices)]


def _unknown(name: str, known: list[str]) -> str:
    if name in _ARITY:
        return f"'{name}' is a function: write {name}(...)"
    return f"unknown name '{name}'{suggestion(name, known)}"


def _check_call(call: Syntax, users_name: bool) -> None:
    name, count = call.value, len(call.children)
    if name == "range":
        raise call.error("range(...) can only follow 'for ... in'")
    if name not in _ARITY:
        if users_name:
            raise call.error(f"'{name}' is not a function: write {name}[...] or {name}*(...)")
        raise call.error(f"unknown function '{name}'{suggestion(name, _ARITY)}")
    if name == "sum" and (count != 1 or call.children[0].kind != "comprehension"):
        raise call.error("sum needs a loop, as in sum(x[i] for i in range(n))")
    if name in ("min", "max") and count == 1 and call.children[0].kind == "comprehension":
        raise call.error(f"{name} cannot run over a loop: list its arguments, as in {name}(a, b)")
    least, most = _ARITY[name]
    if not least <= count <= most:
        wanted = (
            f"{least} or more arguments" if most > least else f"{least} argument{'s' * (least > 1)}"
        )
        raise call.error(f"{name} takes {wanted}, not {count}")
