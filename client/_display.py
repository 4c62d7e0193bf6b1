"""What `partita solve` shows: progress on standard error, then a summary."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table

Json = dict[str, Any]

SECONDS_BETWEEN_LINES = 1.0
BLOCKS_SHOWN = 16
VALUES_SHOWN = 12
VARIABLES_SHOWN = 30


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


def summary(job: Json, variables: Json | None) -> str:
    result = job["result"]
    rows = [("model", _printable(job["name"]))] if job["name"] else []
    if result is None:
        rows.append(("status", job["state"]))
    else:
        rows += [
            ("status", result["status"]),
            ("message", result["message"]),
            ("objective", _number(result["objective"], ".12g")),
            ("residual", _number(result["residual"], ".2e")),
            ("method", f"{result['method']}, {_count(result['actors'], 'actor')}"),
            ("work", "{iterations} iterations, {evaluations} evaluations".format_map(result)),
            (
                "time",
                "{setup_seconds:.2f} s set-up, {solve_seconds:.2f} s solving".format(**result),
            ),
            *(("warning", warning) for warning in result["warnings"]),
        ]
    lines = [f"{label:<10} {text}" for label, text in rows]
    if variables:
        lines.append("")
        lines += [_variable(*item) for item in list(variables.items())[:VARIABLES_SHOWN]]
        if len(variables) > VARIABLES_SHOWN:
            lines.append(f"and {len(variables) - VARIABLES_SHOWN} more; --output saves them all")
    return "\n".join(lines)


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
    return (
        f"{progress['elapsed']:7.2f} s  iteration {progress['iteration']}"
        f"  objective {_number(progress['objective'], '.10g')}"
        f"  residual {_number(progress['residual'], '.2e')}"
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
