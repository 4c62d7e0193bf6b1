"""What `partita solve` shows: progress on standard error, then a summary."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table

from partita.problems.solution import Solution, listed_variables, table_in, variable_arrays

Json = dict[str, Any]

SECONDS_BETWEEN_LINES = 1.0
BLOCKS_SHOWN = 16
VALUES_SHOWN = 12
VARIABLES_SHOWN = 30
SHIFTS_SHOWN = 10


@contextmanager
def progress_display() -> Iterator[Callable[[Json], None]]:
    """A function that shows one progress report."""
    if sys.stderr.isatty():
        with Live(console=Console(stderr=True), redirect_stdout=False) as live:
            yield lambda progress: live.update(_table(progress))
        return
    shown_at = -math.inf
    held_back: Json | None = None

    def show(progress: Json) -> None:
        nonlocal shown_at, held_back
        held_back = progress
        if progress["elapsed"] >= shown_at + SECONDS_BETWEEN_LINES:
            shown_at, held_back = progress["elapsed"], None
            print(_line(progress), file=sys.stderr)

    yield show
    if held_back:
        print(_line(held_back), file=sys.stderr)


def summary(job: Json, solution: Solution | None) -> str:
    result = job["result"]
    rows = [("model", job["name"])] if job["name"] else []
    if result is None:
        rows.append(("status", job["state"]))
    else:
        figures = {"residual": ".2e", "bound": ".12g", "gap": ".2e", "repair_norm": ".8g"}
        rows += [
            ("status", result["status"]),
            ("message", result["message"]),
            ("objective", _number(result["objective"], ".12g")),
            *(
                (name.removesuffix("_norm"), format(result[name], style))
                for name, style in figures.items()
                if result[name] is not None
            ),
            ("method", f"{result['method']}, {_count(result['actors'], 'actor')}"),
            ("work", "{iterations} iterations, {evaluations} evaluations".format_map(result)),
            (
                "time",
                "{setup_seconds:.2f} s set-up, {solve_seconds:.2f} s solving".format(**result),
            ),
            *(("warning", warning) for warning in result["warnings"]),
        ]
    lines = [f"{label:<10} {text}" for label, text in rows]
    for section in _sections(solution or {}):
        lines += ["", *section]
    return "\n".join(map(_printable, lines))


def _sections(solution: Solution) -> Iterator[list[str]]:
    if repair := table_in(solution, "repair"):
        names, shifts = repair
        largest = np.argsort(-np.abs(shifts), kind="stable")
        lines = (f"{names[row]} moved by {shifts[row]:+.8g}" for row in largest)
        yield ["largest shifts of row bounds:", *_first(SHIFTS_SHOWN, lines, len(shifts))]
    if flows := table_in(solution, "flows"):
        used = [(a, b, flow) for a, b, flow in zip(*flows, strict=True) if flow]
        yield _first(VARIABLES_SHOWN, ("{} -> {}: {:.8g}".format(*arc) for arc in used), len(used))
    if qualities := table_in(solution, "qualities"):
        levels = [row for row in zip(*qualities, strict=True) if math.isfinite(row[2])]
        lines = (f"{quality} in {node}: {level:.8g}" for node, quality, level in levels)
        yield _first(VARIABLES_SHOWN, lines, len(levels))
    if listed := listed_variables(solution):
        yield _first(VARIABLES_SHOWN, map(_variable, *listed), len(listed[0]))
    if arrays := variable_arrays(solution):
        yield _first(VARIABLES_SHOWN, map(_variable, arrays, arrays.values()), len(arrays))


def _first(shown: int, lines: Iterator[str], count: int) -> list[str]:
    rest = [f"and {count - shown} more; --output saves them all"] if count > shown else []
    return [*islice(lines, shown), *rest]


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text).strip()


def _variable(name: str, values: Any) -> str:
    if values.size <= VALUES_SHOWN:
        return f"{name} = {_nested(values.tolist())}"
    size = " x ".join(map(str, values.shape))
    return f"{name}: {size} values, from {values.min():.8g} to {values.max():.8g}"


def _nested(values: Any) -> str:
    return f"[{', '.join(map(_nested, values))}]" if isinstance(values, list) else f"{values:.8g}"


def _headline(progress: Json) -> str:
    figure, style = ("residual", ".2e") if progress["bound"] is None else ("bound", ".10g")
    return (
        f"{progress['elapsed']:7.2f} s  iteration {progress['iteration']}"
        f"  objective {_number(progress['objective'], '.10g')}"
        f"  {figure} {_number(progress[figure], style)}"
    )


def _line(progress: Json) -> str:
    blocks = [
        "  [block {}: {iterations} iterations, {accepted} accepted, {rejected} rejected]".format(
            number, **block
        )
        for number, block in enumerate(progress["per_actor"][:BLOCKS_SHOWN])
    ]
    return _headline(progress) + "".join(blocks) + _hidden_blocks(progress)


def _table(progress: Json) -> Group:
    columns = ("variables", "iterations", "accepted", "rejected")
    table = Table(box=None, caption=_hidden_blocks(progress) or None)
    for column in ("block", *columns):
        table.add_column(column, justify="right")
    for number, block in enumerate(progress["per_actor"][:BLOCKS_SHOWN]):
        table.add_row(str(number), *(f"{block[column]:,}" for column in columns))
    return Group(_headline(progress), table)


def _hidden_blocks(progress: Json) -> str:
    hidden = len(progress["per_actor"]) - BLOCKS_SHOWN
    return f"  and {_count(hidden, 'more block')}" if hidden > 0 else ""


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
