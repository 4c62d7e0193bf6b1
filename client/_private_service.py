"""A service that lasts for one command, in a process of its own.

The child stops when its standard input closes, and it removes its own folder, so nothing is left
even if the command is killed.
"""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from partita._errors import CommandError

STOP_SECONDS = 20


@contextmanager
def private_service() -> Iterator[tuple[str, str]]:
    """The URL and the API key of a service that is ready."""
    api_key = secrets.token_urlsafe()
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with (
        tempfile.TemporaryDirectory(prefix="partita-") as folder,
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-m", __name__],
            cwd=folder,  # away from the user's own modules
            env=environment | {"PARTITA_API_KEY": api_key},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            start_new_session=True,  # Ctrl-C is for the command, which then cancels the job
        ) as child,
    ):
        assert child.stdin
        assert child.stdout
        try:
            url = next((line.strip() for line in child.stdout if line.startswith("http://")), None)
            if url is None:
                log.seek(0)
                cause = log.read().decode(errors="replace").strip()[-2000:]
                raise CommandError("service_unavailable", f"the service did not start: {cause}")
            yield url, api_key
        finally:
            child.stdin.close()
            try:
                child.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                os.killpg(child.pid, signal.SIGKILL)


def _serve_until_input_closes() -> None:
    from partita.api.server import serve
    from partita.service.errors import StartError
    from partita.service.settings import read_settings

    def announce(url: str) -> None:
        print(url, flush=True)
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # nobody reads the pipe from here on

    def stop_at_end_of_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        os.kill(os.getpid(), signal.SIGTERM)

    folder = Path.cwd()
    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        threading.Thread(target=stop_at_end_of_input, daemon=True).start()
        # A reserve of memory repays its cost only over several jobs.
        settings = read_settings(
            host="127.0.0.1", port=0, data_dir=folder / "data", actor_reserve_mb=0
        )
        serve(settings, announce)
    except StartError as error:
        sys.exit(str(error))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _serve_until_input_closes()
