"""What is checked of every request before it is routed."""

import ipaddress
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from partita.api.errors import error_response
from partita.problems.errors import InputError
from partita.service.metrics import Metrics
from partita.service.settings import Settings


class Guards:
    def __init__(self, app: ASGIApp, settings: Settings, metrics: Metrics) -> None:
        self._app, self._settings, self._metrics = app, settings, metrics
        self._most_bytes = settings.max_body_mb * 2**20
        self._too_large = (
            f"the request is over {settings.max_body_mb} MB, the limit PARTITA_MAX_BODY_MB"
        )
        self._names = {"localhost", settings.host, *settings.allowed_hosts.split(",")}
        self._names |= {socket.gethostname()} if settings.no_auth else set()
        self._names = {name.strip().lower() for name in self._names} - {""}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received = 0

        async def limited() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > self._most_bytes:
                raise InputError("too_large", self._too_large)
            return message

        async def counted(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._metrics.requests.labels(message["status"]).inc()
            await send(message)

        await (self._refusal(Headers(scope=scope)) or self._app)(scope, limited, counted)

    def _refusal(self, headers: Headers) -> Response | None:
        # A web page can reach a service on its visitor's machine, but it cannot know a key.
        if not self._settings.api_key:
            host, origin = headers.get("host", "localhost"), headers.get("origin")
            if not self._is_ours(host):
                message = f"'{host}' is not this service's name; add it to PARTITA_ALLOWED_HOSTS"
                return error_response(403, "forbidden", message, "Host")
            if origin is not None and origin.partition("://")[2].lower() != host.lower():
                message = f"a page from '{origin}' may not use a service that has no API key"
                return error_response(403, "forbidden", message, "Origin")
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length) > self._most_bytes:
            return error_response(413, "too_large", self._too_large, "Content-Length")
        return None

    def _is_ours(self, host: str) -> bool:
        """Only a name can be pointed at us by a stranger, so any address will do off loopback."""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            if name in self._names:
                return True
            return ipaddress.ip_address(name).is_loopback or self._settings.no_auth
        return False
