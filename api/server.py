"""The application on uvicorn, from binding its port to a prompt stop."""

import asyncio
import gc
import ipaddress
import logging
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

import uvicorn

from partita.api.app import create_app
from partita.service.cluster import limit_the_stop
from partita.service.errors import StartError
from partita.service.jobs import JobService, running_service
from partita.service.settings import Settings

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def serve(settings: Settings, on_ready: Callable[[str], None]) -> None:
    """Serve until SIGINT or SIGTERM. `on_ready` gets the URL. Call it on the main thread."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("partita").setLevel(settings.log_level.upper())
    with (
        suppress(KeyboardInterrupt),
        _listen(settings) as listener,
        running_service(settings) as service,
    ):
        host, port = listener.getsockname()[:2]
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        server = _Server(settings, service, lambda: on_ready(url))
        # uvicorn ends by raising its signal again, which must not cut the clean-up short.
        for number in _STOP_SIGNALS:
            signal.signal(number, server.handle_exit)
        server.run([listener])


class _Server(uvicorn.Server):
    def __init__(self, settings: Settings, service: JobService, on_ready: Callable[[], None]):
        config = uvicorn.Config(
            create_app(service, settings),
            lifespan="off",
            log_level="warning",
            timeout_keep_alive=75,
            timeout_graceful_shutdown=2,
        )
        super().__init__(config)
        self._scheduler = service.scheduler
        self._on_ready = on_ready

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        gc.freeze()  # or a collection would hold up some request for a tenth of a second
        self._on_ready()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # At once: if the signal also reached the actors, their death must not fail the jobs.
        if not self._scheduler.stopping:
            limit_the_stop()
        self._scheduler.stopping = True
        super().handle_exit(sig, frame)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await asyncio.to_thread(self._scheduler.announce_stop)
        await super().shutdown(sockets)


def _listen(settings: Settings) -> socket.socket:
    """Done before Ray starts, so that a port in use is reported at once."""
    try:
        choices = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        is_guarded = settings.api_key or ipaddress.ip_address(address[0]).is_loopback
        if not is_guarded and not settings.no_auth:
            raise StartError(
                f"--host {settings.host} would let other machines run jobs here; "
                "set PARTITA_API_KEY, or pass --no-auth to allow that"
            )
        listener = socket.create_server(address[:2], family=family)
    except (OSError, UnicodeError) as fault:
        place = f"{settings.host}, port {settings.port}"
        raise StartError(f"cannot listen on {place}: {fault}") from None
    # Connections inherit this. asyncio leaves it off here, which costs 40 ms a reply.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
