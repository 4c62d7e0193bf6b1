"""The `partita` command. Heavy imports wait until a subcommand needs them."""

import io
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from partita import __version__, _operate
from partita._errors import NOT_SOLVED, CommandError
from partita._flags import flag

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    help=f"partita {__version__}: solve large optimisation problems in blocks, on Ray actors.",
)


for _command in _operate.COMMANDS:
    _app.command()(_command)


@_app.command("solve")
def _solve(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=".json, .mps or .lp; or gzipped.")],
    server: Annotated[str | None, flag("URL", "A running service; else a private one.")] = None,
    method: Annotated[str | None, flag("M", "auto by default; see the docs.")] = None,
    actors: Annotated[int | None, flag("N", "Number of solving actors.")] = None,
    tolerance: Annotated[float | None, flag("T", "On the residual, or on the gap.")] = None,
    time_limit: Annotated[float | None, flag("S", "Seconds to run at most.")] = None,
    option: Annotated[list[str] | None, flag("NAME=VALUE", "Any option; repeatable.")] = None,
    data: Annotated[list[Path] | None, flag("FILE", ".npz or .npy arrays; repeatable.")] = None,
    structure: Annotated[Path | None, flag("FILE", "A linear program's blocks, as .dec.")] = None,
    output: Annotated[Path | None, flag("FILE", "Save the point: .json, .npz or .csv.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the job as JSON.")] = False,
) -> None:
    """Solve a problem, showing progress. Ctrl-C stops at the best point so far.

    Exit status: 0 if solved, 3 if repaired, 2 for bad input, 1 for any other ending.
    """
    from partita._solve import gather_options, solve

    try:
        options = gather_options(
            option or [], method=method, actors=actors, tolerance=tolerance, time_limit=time_limit
        )
        status = solve(file, data or [], structure, options, server, output, as_json)
    except CommandError as error:
        print(f"error: {error}", file=sys.stderr)
        if as_json:
            print(json.dumps({"error": error.fault}, indent=2))
        status = error.exit_status
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        status = NOT_SOLVED
    raise typer.Exit(status)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the locale
    _app(prog_name="partita")
