"""`partita serve` and `partita node`. Heavy imports wait until one of them runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from partita._errors import BAD_INPUT
from partita._flags import flag


def serve(
    host: Annotated[str | None, flag("ADDRESS", "Where to listen; 127.0.0.1 by default.")] = None,
    port: Annotated[int | None, flag("N", "8000 by default; 0 picks a free one.")] = None,
    data_dir: Annotated[Path | None, flag("DIR", "For jobs; ./partita-data by default.")] = None,
    cpus: Annotated[int | None, flag("N", "CPUs to solve on; all by default.")] = None,
    no_auth: Annotated[
        bool, typer.Option("--no-auth", help="Allow a non-loopback host without an API key.")
    ] = False,
) -> None:
    """Run the HTTP service on a private Ray.

    Each flag can be set by a variable, such as PARTITA_DATA_DIR. With PARTITA_API_KEY set,
    requests need that key.
    """
    from partita.api import server
    from partita.service.settings import read_settings

    with _explaining_a_bad_start():
        settings = read_settings(
            host=host, port=port, data_dir=data_dir, cpus=cpus, no_auth=no_auth or None
        )
        server.serve(settings, lambda url: print(f"partita is ready at {url}", flush=True))


COMMANDS = (serve,)


@contextmanager
def _explaining_a_bad_start() -> Iterator[None]:
    from partita.service.errors import StartError

    try:
        yield
    except StartError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None
