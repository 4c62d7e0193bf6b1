"""The command line's calls to a service."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import httpx

from partita._errors import CommandError

Json = dict[str, Any]
NamedBytes = tuple[str, bytes]

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class Connection:
    def __init__(self, http: httpx.Client) -> None:
        self._http = http

    def submit(self, parts: Sequence[tuple[str, NamedBytes]], options: Json) -> str:
        response = self._http.post(
            "/v1/jobs/upload",
            data={"options": json.dumps(options)},
            # As files: httpx would copy the rest of a bytes object at every write.
            files=[(part, (name, io.BytesIO(content))) for part, (name, content) in parts],
        )
        return str(_checked(response).json()["id"])

    def events(self, job_id: str) -> Iterator[tuple[str, Json]]:
        with self._http.stream("GET", f"/v1/jobs/{job_id}/events") as response:
            kind, pending = "", b""
            # Not iter_lines, which also splits at a Unicode line separator in a job's name.
            for chunk in _checked(response).iter_bytes():
                *lines, pending = (pending + chunk).split(b"\n")
                for line in lines:
                    if line.startswith(b"event: "):
                        kind = line.removeprefix(b"event: ").decode()
                    elif line.startswith(b"data: "):
                        yield kind, json.loads(line.removeprefix(b"data: "))

    def cancel(self, job_id: str) -> Json:
        """The job, once it has stopped."""
        job: Json = _checked(self._http.post(f"/v1/jobs/{job_id}/cancel")).json()
        while job["state"] == "running":
            job = _checked(self._http.get(f"/v1/jobs/{job_id}", params={"wait": 60})).json()
        return job

    def solution(self, job_id: str, file_format: str) -> bytes | None:
        response = self._http.get(f"/v1/jobs/{job_id}/solution", params={"format": file_format})
        return None if response.status_code == 409 else _checked(response).content


@contextmanager
def connect(url: str, api_key: str | None) -> Iterator[Connection]:
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
        if address.scheme not in ("http", "https") or not address.host:
            raise httpx.InvalidURL("expected http://HOST:PORT")
    except httpx.InvalidURL as fault:
        raise CommandError("invalid_field", f"'{url}' is no URL: {fault}", "--server") from None
    try:
        with httpx.Client(
            base_url=address,
            headers={b"Authorization": f"Bearer {api_key.strip()}".encode()} if api_key else {},
            timeout=httpx.Timeout(120, connect=10),
            trust_env=address.host not in _LOOPBACK,  # a proxy cannot reach our loopback
        ) as http:
            yield Connection(http)
    except httpx.HTTPError as fault:
        message = f"no answer from the service at {address}: {fault}"
        raise CommandError("service_unavailable", message) from None


def _checked(response: httpx.Response) -> httpx.Response:
    if response.is_success:
        return response
    try:
        fault = json.loads(response.read())["error"]
        error = CommandError(fault["code"], fault["message"], fault["where"])
    except (ValueError, KeyError, TypeError):
        message = f"{response.url} answered {response.status_code}; is it a partita service?"
        raise CommandError("service_unavailable", message) from None
    if response.status_code == 401:
        raise CommandError("unauthorized", "set it to the service's API key", "PARTITA_API_KEY")
    raise error
