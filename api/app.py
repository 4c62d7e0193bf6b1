"""The FastAPI application: routes, health checks and the API key."""

import secrets
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Response
from fastapi.responses import PlainTextResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import generate_latest
from pydantic import BaseModel, SecretStr

from partita.api import dashboard
from partita.api.errors import documented, install_error_handlers
from partita.api.guards import Guards
from partita.api.openapi import request_schemas
from partita.api.routes import router
from partita.service.cluster import Cluster
from partita.service.jobs import JobService
from partita.service.settings import Settings


class Health(BaseModel):
    status: Literal["ok"]


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        document["components"]["schemas"] |= request_schemas()
        return document


def create_app(service: JobService, settings: Settings) -> FastAPI:
    app = _App(
        title="partita",
        summary="Cuts large optimisation problems into blocks and solves them on Ray actors.",
        version=version("partita"),
        redoc_url=None,
        swagger_ui_oauth2_redirect_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    install_error_handlers(app)
    app.add_middleware(Guards, settings=settings, metrics=service.scheduler.metrics)
    guarded = APIRouter()
    guarded.include_router(router)
    guarded.include_router(dashboard.guarded_router)
    app.include_router(dashboard.router)

    @guarded.get("/v1/cluster", tags=["cluster"])
    def get_cluster() -> Cluster:
        """Show the nodes, their CPUs, and how many jobs wait and run."""
        return service.cluster()

    @guarded.get("/metrics", tags=["health"], response_class=PlainTextResponse)
    def get_metrics() -> Response:
        """Counts and times, for Prometheus."""
        text = generate_latest(service.scheduler.metrics.registry)
        return Response(text, media_type="text/plain; version=0.0.4")

    if settings.api_key:
        guard = Depends(_key_check(settings.api_key))
        app.include_router(guarded, dependencies=[guard], responses=documented(401))
    else:
        app.include_router(guarded, responses=documented(403))

    @app.get("/healthz", tags=["health"])
    async def check_alive() -> Health:
        """The process answers."""
        return Health(status="ok")

    @app.get("/readyz", tags=["health"], responses=documented(503))
    def check_ready() -> Health:
        """The actors are up, so a job would be solved."""
        if not service.is_ready():
            raise HTTPException(503, "the solving actors are not ready")
        return Health(status="ok")

    return app


def _key_check(api_key: SecretStr) -> Callable[..., Awaitable[None]]:
    expected = api_key.get_secret_value().strip().encode()

    async def check(
        given: Annotated[
            HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))
        ],
    ) -> None:
        if not given or not secrets.compare_digest(given.credentials.encode("latin-1"), expected):
            message = "send the service's API key, as 'Authorization: Bearer KEY'"
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})

    return check
