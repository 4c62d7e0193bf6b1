"""What the commands show: progress on standard error, summaries and tables."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from heapq import nlargest
from itertools import islice
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table

from partita._records import Cluster, Job, Progress, Result
from partita._solution import Solution

SECONDS_BETWEEN_LINES = 1.0
BLOCKS_SHOWN = 16
VALUES_SHOWN = 12
VARIABLES_SHOWN = 30
SHIFTS_SHOWN = 10


@contextmanager
def progress_display() -> Iterator[Callable[[Progress], None]]:
    """A function that shows one progress report."""
    if sys.stderr.isatty():
        with Live(console=Console(stderr=True), redirect_stdout=False) as live:
            yield lambda progress: live.update(_table(progress))
        return
    shown_at = -math.inf
    held_back: Progress | None = None

    def show(progress: Progress) -> None:
        nonlocal shown_at, held_back
        held_back = progress
        # The clock of a job that resumes from a checkpoint steps back.
        if abs(progress.elapsed - shown_at) >= SECONDS_BETWEEN_LINES:
            shown_at, held_back = progress.elapsed, None
            print(_line(progress), file=sys.stderr)

    yield show
    if held_back:
        print(_line(held_back), file=sys.stderr)


def show_waiting(reason: str) -> None:
    print(f"waiting: {_printable(reason)}", file=sys.stderr)


def summary(job: Job, solution: Solution | None = None) -> str:
    rows = [("model", job.name)] if job.name else []
    if job.result:
        rows += _result_rows(job.result)
    else:
        rows.append(("status", job.state))
        if job.waiting:
            rows.append(("waiting", job.waiting))
        if job.progress:
            rows.append(("progress", _headline(job.progress).strip()))
            rows.append(("actors", str(len(job.progress.per_actor))))
    lines = [f"{label:<10} {text}" for label, text in rows]
    for section in _sections(solution) if solution else ():
        lines += ["", *section]
    return "\n".join(map(_printable, lines))


def scaled(job: Job, actors: int) -> str:
    return f"job {job.id} is {job.state}, and is to use {_count(actors, 'actor')}"


def job_table(jobs: Sequence[Job]) -> str:
    def row(job: Job) -> tuple[str, ...]:
        latest = job.result or job.progress
        return (
            job.id,
            f"{job.created_at.astimezone():%Y-%m-%d %H:%M:%S}",
            job.problem_class,
            job.result.status if job.result else job.state,
            _number(latest.objective if latest else None, ".10g"),
            job.name or "",
        )

    return _aligned(("id", "created", "class", "status", "objective", "name"), *map(row, jobs))


def cluster_table(cluster: Cluster) -> str:
    nodes = ((node.node, node.address, str(node.cpus), str(node.actors)) for node in cluster.nodes)
    return (
        f"{cluster.free_cpus} of {_count(cluster.cpus, 'CPU')} free; "
        f"{_count(cluster.running, 'job')} running, {cluster.queued} queued\n\n"
        + _aligned(("node", "address", "cpus", "actors"), *nodes)
    )


def _aligned(*rows: Sequence[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(_printable("  ".join(map(str.ljust, row, widths))) for row in rows)


def _result_rows(result: Result) -> Iterator[tuple[str, str]]:
    yield "status", result.status
    yield "message", result.message
    yield "objective", _number(result.objective, ".12g")
    for label, value, style in (
        ("residual", result.residual, ".2e"),
        ("bound", result.bound, ".12g"),
        ("gap", result.gap, ".2e"),
        ("repair", result.repair_norm, ".8g"),
    ):
        if value is not None:
            yield label, format(value, style)
    yield "method", f"{result.method}, {_count(result.actors, 'actor')}"
    yield "work", f"{result.iterations} iterations, {result.evaluations} evaluations"
    yield "time", f"{result.setup_seconds:.2f} s set-up, {result.solve_seconds:.2f} s solving"
    yield from (("warning", warning) for warning in result.warnings)


def _sections(solution: Solution) -> Iterator[list[str]]:
    if repair := solution.repair:
        largest = nlargest(SHIFTS_SHOWN, repair, key=lambda row: abs(repair[row]))
        lines = (f"{row} moved by {repair[row]:+.8g}" for row in largest)
        yield ["largest shifts of row bounds:", *_first(SHIFTS_SHOWN, lines, len(repair))]
    flows = [f"{a} -> {b}: {flow:.8g}" for (a, b), flow in solution.flows.items() if flow]
    qualities = [
        f"{quality} in {node}: {level:.8g}"
        for node, levels in solution.qualities.items()
        for quality, level in levels.items()
        if math.isfinite(level)
    ]
    for section in filter(None, (flows, qualities)):
        yield _first(VARIABLES_SHOWN, iter(section), len(section))
    if variables := solution.variables:
        yield _first(VARIABLES_SHOWN, map(_variable, variables, variables.values()), len(variables))


def _first(shown: int, lines: Iterator[str], count: int) -> list[str]:
    rest = [f"and {count - shown} more; --output saves them all"] if count > shown else []
    return [*islice(lines, shown), *rest]


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text).strip()


def _variable(name: str, values: Any) -> str:
    if isinstance(values, int | float):
        return f"{name} = {values:.8g}"
    if values.size <= VALUES_SHOWN:
        return f"{name} = {_nested(values.tolist())}"
    size = " x ".join(map(str, values.shape))
    return f"{name}: {size} values, from {values.min():.8g} to {values.max():.8g}"


def _nested(values: Any) -> str:
    return f"[{', '.join(map(_nested, values))}]" if isinstance(values, list) else f"{values:.8g}"


def _headline(progress: Progress) -> str:
    if progress.bound is None:
        figure = f"residual {_number(progress.residual, '.2e')}"
    else:
        figure = f"bound {progress.bound:.10g}"
    return (
        f"{progress.elapsed:7.2f} s  iteration {progress.iteration}"
        f"  objective {_number(progress.objective, '.10g')}  {figure}"
    )


def _line(progress: Progress) -> str:
    blocks = [
        f"  [block {number}: {block.iterations} iterations, "
        f"{block.accepted} accepted, {block.rejected} rejected]"
        for number, block in enumerate(progress.per_actor[:BLOCKS_SHOWN])
    ]
    return _headline(progress) + "".join(blocks) + _hidden_blocks(progress)


def _table(progress: Progress) -> Group:
    columns = ("variables", "iterations", "accepted", "rejected")
    table = Table(box=None, caption=_hidden_blocks(progress) or None)
    for column in ("block", *columns):
        table.add_column(column, justify="right")
    for number, block in enumerate(progress.per_actor[:BLOCKS_SHOWN]):
        table.add_row(str(number), *(f"{getattr(block, column):,}" for column in columns))
    return Group(_headline(progress), table)


def _hidden_blocks(progress: Progress) -> str:
    hidden = len(progress.per_actor) - BLOCKS_SHOWN
    return f"  and {_count(hidden, 'more block')}" if hidden > 0 else ""


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
