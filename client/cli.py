"""The `partita` command. Heavy imports wait until a subcommand needs them."""

import io
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from partita import __version__
from partita._errors import BAD_INPUT, NOT_SOLVED, CommandError

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    help=f"partita {__version__}: solve large optimisation problems in blocks, on Ray actors.",
)


def _flag(metavar: str, description: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar=metavar, help=description)
    return option


@_app.command("serve")
def _serve(
    host: Annotated[str | None, _flag("ADDRESS", "Where to listen; 127.0.0.1 by default.")] = None,
    port: Annotated[int | None, _flag("N", "8000 by default; 0 picks a free one.")] = None,
    data_dir: Annotated[Path | None, _flag("DIR", "For jobs; ./partita-data by default.")] = None,
    cpus: Annotated[int | None, _flag("N", "CPUs to solve on; all by default.")] = None,
    no_auth: Annotated[
        bool, typer.Option("--no-auth", help="Allow a non-loopback host without an API key.")
    ] = False,
) -> None:
    """Run the HTTP service on a private Ray.

    Each flag can be set by a variable, such as PARTITA_DATA_DIR. With PARTITA_API_KEY set,
    requests need that key.
    """
    from partita.api.server import serve
    from partita.service.errors import StartError
    from partita.service.settings import read_settings

    try:
        settings = read_settings(
            host=host, port=port, data_dir=data_dir, cpus=cpus, no_auth=no_auth or None
        )
        serve(settings, lambda url: print(f"partita is ready at {url}", flush=True))
    except StartError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None


@_app.command("solve")
def _solve(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=".json, .mps or .lp; or gzipped.")],
    server: Annotated[str | None, _flag("URL", "A running service; else a private one.")] = None,
    method: Annotated[str | None, _flag("M", "auto by default; see the docs.")] = None,
    actors: Annotated[int | None, _flag("N", "Number of solving actors.")] = None,
    tolerance: Annotated[float | None, _flag("T", "On the residual, or on the gap.")] = None,
    time_limit: Annotated[float | None, _flag("S", "Seconds to run at most.")] = None,
    option: Annotated[list[str] | None, _flag("NAME=VALUE", "Any option; repeatable.")] = None,
    data: Annotated[list[Path] | None, _flag("FILE", ".npz or .npy arrays; repeatable.")] = None,
    structure: Annotated[Path | None, _flag("FILE", "A linear program's blocks, as .dec.")] = None,
    output: Annotated[Path | None, _flag("FILE", "Save the point: .json, .npz or .csv.")] = None,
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
