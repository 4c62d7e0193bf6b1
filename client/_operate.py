"""`partita serve` and `partita node`. Heavy imports wait until one of them runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from partita._errors import BAD_INPUT, NOT_SOLVED
from partita._flags import flag


def serve(
    host: Annotated[str | None, flag("ADDRESS", "Where to listen; 127.0.0.1 by default.")] = None,
    port: Annotated[int | None, flag("N", "8000 by default; 0 picks a free one.")] = None,
    data_dir: Annotated[Path | None, flag("DIR", "For jobs; ./partita-data by default.")] = None,
    ray_address: Annotated[
        str | None, flag("ADDRESS", "A Ray head's HOST:PORT; else a private Ray is started.")
    ] = None,
    cpus: Annotated[int | None, flag("N", "CPUs to solve on; all by default.")] = None,
    no_auth: Annotated[
        bool, typer.Option("--no-auth", help="Allow a non-loopback host without an API key.")
    ] = False,
) -> None:
    """Run the HTTP service.

    Each flag can be set by a variable, such as PARTITA_DATA_DIR. With PARTITA_API_KEY set,
    requests need that key.
    """
    from partita.api import server
    from partita.service.settings import read_settings

    with _explaining_a_bad_start():
        settings = read_settings(
            host=host,
            port=port,
            data_dir=data_dir,
            ray_address=ray_address,
            cpus=cpus,
            no_auth=no_auth or None,
        )
        server.serve(settings, lambda url: print(f"partita is ready at {url}", flush=True))


def node(
    head: Annotated[bool, typer.Option("--head", help="Start a new cluster.")] = False,
    port: Annotated[
        int, typer.Option(metavar="N", min=1024, max=65535, help="The head's port.")
    ] = 6379,
    join: Annotated[str | None, flag("ADDRESS", "The HOST:PORT of the head to join.")] = None,
    host: Annotated[
        str | None, flag("ADDRESS", "Where other nodes find this one; a head's is 127.0.0.1.")
    ] = None,
    cpus: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="CPUs to offer; all by default.")
    ] = None,
) -> None:
    """Run one Ray node in the foreground, for `partita serve --ray-address`.

    Nodes on several machines share a secret, RAY_AUTH_TOKEN.
    """
    if head == bool(join):
        raise typer.BadParameter("give either --head or --join ADDRESS")
    from partita.service.cluster import run_node

    def announce(address: str) -> None:
        print(f"the node is ready in the cluster at {address}", flush=True)

    with _explaining_a_bad_start():
        if not run_node(join, host, port, cpus, announce):
            print("error: the node's Ray has ended; is its head still up?", file=sys.stderr)
            raise typer.Exit(NOT_SOLVED)


COMMANDS = (serve, node)


@contextmanager
def _explaining_a_bad_start() -> Iterator[None]:
    from partita.service.errors import StartError

    try:
        yield
    except StartError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None
