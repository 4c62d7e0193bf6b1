"""One shape for every error."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import compile_path

from partita.problems.errors import InputError
from partita.service.errors import ConflictError, QueueFullError, is_disk_full
from partita.service.job import Fault

RETRY_SECONDS = 5

_STATUS_BY_CODE = {"invalid_json": 400, "invalid_upload": 400, "not_found": 404, "too_large": 413}
_MEANINGS = {
    400: "The body cannot be read.",
    401: "The API key is missing or wrong.",
    403: "The service has no API key, and the Host or the Origin is foreign.",
    404: "No such job.",
    409: "The request conflicts with the state of a job, or too many jobs are stored.",
    413: "The request or its problem is past a limit.",
    422: "A field, a file or a parameter is wrong.",
    429: "The queue is full; `Retry-After` says when to try again.",
    503: "The service cannot solve now.",
    507: "The service's disk is full.",
}


class ErrorBody(BaseModel):
    error: Fault


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": ErrorBody, "description": _MEANINGS[status]} for status in statuses}


def error_response(
    status: int,
    code: str,
    message: str,
    where: str | None = None,
    headers: Mapping[str, str] | None = None,
) -> Response:
    body = ErrorBody(error=Fault(code=code, message=message, where=where))
    return JSONResponse(body.model_dump(), status, headers)


def _methods_at(app: FastAPI, path: str) -> str:
    """Starlette's own Allow header names the methods of one route only."""
    for template, methods in app.openapi()["paths"].items():
        if compile_path(template)[0].match(path):
            return ", ".join(methods).upper()
    return "GET"


def install_error_handlers(app: FastAPI) -> None:
    @app.exception_handler(InputError)
    async def bad_input(_: Request, error: InputError) -> Response:
        status = 409 if isinstance(error, ConflictError) else _STATUS_BY_CODE.get(error.code, 422)
        return error_response(status, error.code, error.message, error.where)

    @app.exception_handler(QueueFullError)
    async def queue_full(_: Request, error: QueueFullError) -> Response:
        headers = {"Retry-After": str(RETRY_SECONDS)}
        return error_response(429, error.code, error.message, None, headers)

    @app.exception_handler(OSError)
    async def disk_full(_: Request, error: OSError) -> Response:
        if not is_disk_full(error):
            raise error
        return error_response(507, "disk_full", "the service's disk is full; delete old jobs")

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_: Request, error: RequestValidationError) -> Response:
        fault = error.errors()[0]
        name = str(fault["loc"][-1])
        message = f"{fault['msg']}, not {fault.get('input')!r}"
        return error_response(422, "invalid_parameter", message, name)

    @app.exception_handler(HTTPException)
    async def refused(request: Request, error: HTTPException) -> Response:
        status, path = error.status_code, request.url.path
        message = {
            404: f"there is no route {path}; /docs lists the routes",
            405: f"{path} does not take {request.method}",
        }.get(status, error.detail)
        headers = {"Allow": _methods_at(app, path)} if status == 405 else error.headers
        return error_response(status, HTTPStatus(status).name.lower(), message, None, headers)

    @app.exception_handler(ClientDisconnect)
    async def cut_off(_: Request, __: ClientDisconnect) -> Response:
        return error_response(400, "invalid_upload", "the connection closed before the body ended")

    @app.exception_handler(Exception)
    async def our_fault(_: Request, __: Exception) -> Response:
        return error_response(500, "internal_error", "the service failed; its log has the cause")
