"""A service for one caller, in a process of its own.

The child stops when its standard input closes, and it removes its own folder, so nothing is left
even if the caller is killed.
"""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from partita._errors import ServiceError

STOP_SECONDS = 20


class PrivateService:
    """Starts at once. Whoever makes one must close it."""

    def __init__(self) -> None:
        self.api_key = secrets.token_urlsafe()
        self._url: str | None = None
        self._folder = Path(tempfile.mkdtemp(prefix="partita-"))
        self._log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._child = subprocess.Popen(
            [sys.executable, "-m", __name__],
            cwd=self._folder,  # away from the user's own modules
            env=_inherited_environment() | {"PARTITA_API_KEY": self.api_key},
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,  # Ctrl-C is for the caller, which then cancels the job
        )

    @property
    def is_alive(self) -> bool:
        return self._child.poll() is None

    def wait_for_url(self) -> str:
        assert self._child.stdout
        lines = (line.decode().strip() for line in self._child.stdout if line.startswith(b"http:"))
        self._url = self._url or next(lines, None)
        if self._url is None:
            self._log.seek(0)
            cause = self._log.read().decode(errors="replace").strip()[-2000:]
            raise ServiceError("service_unavailable", f"the service did not start: {cause}")
        return self._url

    def close(self) -> None:
        assert self._child.stdin
        with suppress(OSError, ValueError):  # it has stopped already
            self._child.stdin.write(b"\n")  # a fork of the caller may hold the pipe open
        try:
            self._child.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(self._child.pid, signal.SIGKILL)
            self._child.wait()
        finally:
            self.disown()
        shutil.rmtree(self._folder, ignore_errors=True)

    def disown(self) -> None:
        """Let go of the child without a word to it, as a fork of the caller must."""
        self._child.poll()
        for file in (self._child.stdin, self._child.stdout, self._log):
            assert file
            file.close()


def _inherited_environment() -> dict[str, str]:
    """All but what would lead the child to the caller's own Ray, or away from loopback."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith(("RAY_", "PARTITA_RAY_"))
        and not name.upper().endswith("_PROXY")
    }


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
