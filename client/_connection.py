"""HTTP for the client: time-outs, retries, and an event stream that reconnects.

Every request that the client makes is safe to repeat, so any of them may be retried.
"""

import logging
import math
import os
import random
import ssl
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import httpx
from pydantic import ValidationError

from partita._errors import InputError, PartitaError, ServiceError
from partita._records import Record, Refusal

DEFAULT_URL = "http://127.0.0.1:8000"
RETRY_SECONDS = 60.0
# An address that has never answered is more likely wrong than restarting.
FIRST_CONTACT_SECONDS = 1.0
CONNECT_SECONDS = 10.0
KEEP_ALIVE_SECONDS = 10.0
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.05, 2.0

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_PASSING_STATUSES = (429, 502, 503, 504)

log = logging.getLogger("partita.client")

_Record = TypeVar("_Record", bound=Record)


class Event(NamedTuple):
    kind: str  # empty for a sign of life
    data: bytes


class _Setback(Exception):
    """A failure that may pass."""

    def __init__(self, error: PartitaError, retry_after: float = 0.0) -> None:
        self.error = error
        self.retry_after = retry_after


class _Backoff:
    """The pauses between the tries of one outage."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._since: float | None = None
        self._pause = FIRST_PAUSE_SECONDS

    def pause_or_give_up(self, setback: _Setback, patience: float) -> None:
        now = time.monotonic()
        self._since = self._since or now
        left = min(self._since + patience, self._deadline) - now
        if left <= setback.retry_after:
            raise setback.error from None
        if self._since == now and patience > FIRST_CONTACT_SECONDS:
            log.warning("%s; trying again for up to %.0f s", setback.error, left)
        # At random, so that clients that were turned away together do not return together.
        time.sleep(min(setback.retry_after + self._pause * random.uniform(0.5, 1), left))
        self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)


class Connection:
    def __init__(
        self, url: str | None, api_key: str | None, timeout: float, retry_for: float | None
    ) -> None:
        if url is None:
            self.url = parse_url(os.environ.get("PARTITA_SERVER") or DEFAULT_URL, "PARTITA_SERVER")
        else:
            self.url = parse_url(url, "url")
        self._key_source = "PARTITA_API_KEY" if api_key is None else "api_key"
        key = (os.environ.get("PARTITA_API_KEY", "") if api_key is None else api_key).strip()
        if not key.isprintable():
            raise InputError("unauthorized", "it holds a control character", self._key_source)
        self._timeout = timeout
        self._retry_for = retry_for
        self._has_answered = False
        self._http = httpx.Client(
            base_url=self.url,
            headers={b"Authorization": f"Bearer {key}".encode()} if key else {},
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=20),
            trust_env=self.url.host not in _LOOPBACK,  # a proxy cannot reach our loopback
            # Loading the certificates takes longer than a small job, and plain HTTP needs none.
            verify=self.url.scheme == "https" or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        )

    def close(self) -> None:
        self._http.close()

    def request(
        self, method: str, path: str, held: float = 0, deadline: float = math.inf, **content: Any
    ) -> bytes:
        """The body of the answer, which the service may hold back for `held` seconds."""
        backoff, is_retry = _Backoff(deadline), False
        while True:
            try:
                with self._exchange(method, path, held, deadline, **content) as response:
                    return response.read()
            except _Setback as setback:
                backoff.pause_or_give_up(setback, self._patience)
                is_retry = True
            except InputError as error:
                if is_retry and method == "DELETE" and error.code == "not_found":
                    return b""  # only the answer to the first try was lost
                raise

    def events(self, path: str) -> Generator[Event, None, None]:
        """Each event once, in order, however often the stream breaks. It never ends by itself."""
        backoff, headers = _Backoff(), dict[bytes, bytes]()
        while True:
            try:
                with self._exchange("GET", path, KEEP_ALIVE_SECONDS, headers=headers) as response:
                    for fields in _event_fields(response.iter_bytes()):
                        backoff = _Backoff()
                        if b"id" in fields:
                            headers[b"Last-Event-ID"] = fields[b"id"]
                        kind = fields.get(b"event", b"").decode(errors="replace")
                        yield Event(kind, fields.get(b"data", b""))
                raise _Setback(self._no_answer("it closed the stream before the job ended"))
            except _Setback as setback:
                backoff.pause_or_give_up(setback, self._patience)

    def parsed(self, kind: type[_Record], body: bytes) -> _Record:
        try:
            return kind.model_validate_json(body)
        except ValidationError as invalid:
            raise self._foreign(f"something that is no {kind.__name__}") from invalid

    @property
    def _patience(self) -> float:
        if self._retry_for is not None:
            return self._retry_for
        return RETRY_SECONDS if self._has_answered else FIRST_CONTACT_SECONDS

    @contextmanager
    def _exchange(
        self, method: str, path: str, held: float, deadline: float = math.inf, **content: Any
    ) -> Iterator[httpx.Response]:
        # The answer that is due at the deadline still needs time to arrive.
        seconds = min(self._timeout + held, max(deadline - time.monotonic(), 0) + 2)
        timeout = httpx.Timeout(None if seconds == math.inf else seconds)
        timeout.connect = min(seconds, CONNECT_SECONDS)
        try:
            with self._http.stream(method, path, timeout=timeout, **content) as response:
                self._has_answered = True
                if not response.is_success:
                    raise self._refusal(response)
                yield response
        except httpx.HTTPError as fault:
            # A connection that was made and then lost had a service at its other end.
            self._has_answered |= isinstance(fault, httpx.ReadError) or "disconnected" in str(fault)
            raise _Setback(self._no_answer(str(fault) or type(fault).__name__)) from None

    def _refusal(self, response: httpx.Response) -> Exception:
        status = response.status_code
        error: PartitaError
        try:
            fault = Refusal.model_validate_json(response.read()).error
        except ValidationError:
            error = self._foreign(f"{status} {response.reason_phrase}")
        else:
            kind = ServiceError if status == 429 or status >= 500 else InputError
            where = self._key_source if status == 401 else fault.where
            error = kind(fault.code, fault.message, where)
        if status not in _PASSING_STATUSES:
            return error
        retry_after = response.headers.get("Retry-After", "")
        return _Setback(error, float(retry_after) if retry_after.isdecimal() else 0.0)

    def _no_answer(self, cause: str) -> ServiceError:
        message = f"no answer from the service at {self.url}: {cause}"
        return ServiceError("service_unavailable", message)

    def _foreign(self, answer: str) -> ServiceError:
        message = f"{self.url} answered {answer}; is it a partita service?"
        return ServiceError("service_unavailable", message)


def parse_url(url: str, where: str) -> httpx.URL:
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
        is_port = 0 <= (address.port or 0) < 2**16
        if address.scheme not in ("http", "https") or not address.host or not is_port:
            raise httpx.InvalidURL("expected http://HOST:PORT")
    except httpx.InvalidURL as fault:
        raise InputError("invalid_field", f"'{url}' is no URL: {fault}", where) from None
    return address


def _event_fields(chunks: Iterator[bytes]) -> Iterator[dict[bytes, bytes]]:
    """Complete events only. httpx's iter_lines would also split at a U+2028 in a job's name."""
    fields: dict[bytes, bytes] = {}
    pending = b""
    for chunk in chunks:
        *lines, pending = (pending + chunk).split(b"\n")
        for line in lines:
            if line.strip():
                name, _, value = line.partition(b":")
                fields[name] = value.strip()
            else:
                yield fields
                fields = {}
