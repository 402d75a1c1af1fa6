"""Builds the FastAPI application and its OpenAPI document."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from typing import Any

from fastapi import Depends, FastAPI
from fastapi.routing import APIRoute

from app.api.access import need_of
from app.api.bodies import bounded_lists
from app.api.errors import PROBLEM_RESPONSES, answer_with_problems
from app.api.examples import add_example_call
from app.api.generators import suit_generators
from app.api.guard import RequestGuard
from app.api.rate_limit import RateLimiter
from app.api.request_log import RequestLog, latency_histogram
from app.api.routes import ROUTERS
from app.api.waiting import Waiters
from app.services.backend import Backend

_SECURITY_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "From `ordertwin keys create`."},
    "header": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
}
_RELEASED_SCHEMA_NAMES = {"app__analysis__whatif__comparison__": "app__analysis__comparison__"}
"""Classes that share a name get their module's path in their schema's name, which generated clients use."""


class _Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        return openapi_document()


def create_app(backend: Backend) -> FastAPI:
    """Builds the application with its routes, error handlers and middleware."""
    app = _routed_app()
    app.state.backend, app.state.waiters = backend, Waiters(backend)
    answer_with_problems(app)
    app.add_middleware(
        RequestGuard, backend=backend, routes=_routes(), rate_limiter=RateLimiter(backend.settings)
    )
    app.state.latency = latency_histogram()
    app.add_middleware(RequestLog, latency=app.state.latency)
    return app


@cache
def openapi_document() -> dict[str, Any]:
    """The OpenAPI document, with each operation's required role as `x-role` and an example call."""
    document = _with_released_names(FastAPI.openapi(_routed_app()))
    document["components"]["securitySchemes"] = _SECURITY_SCHEMES
    for route in (route for route in _routes() if route.include_in_schema):
        for method in route.methods or ():
            if (role := need_of(route, method).role) != "nothing":
                security = [{name: []} for name in _SECURITY_SCHEMES]  # type: ignore[var-annotated]
                document["paths"][route.path_format][method.lower()] |= {"security": security, "x-role": role}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            add_example_call(path, method, operation, document["components"]["schemas"])
    suit_generators(document)
    return document


def _with_released_names(document: dict[str, Any]) -> dict[str, Any]:
    text = json.dumps(document)
    for generated, released in _RELEASED_SCHEMA_NAMES.items():
        text = text.replace(generated, released)
    renamed: dict[str, Any] = json.loads(text)
    return renamed


def _routes() -> list[APIRoute]:
    routes = [route for router in ROUTERS for route in router.routes]
    if strays := [route for route in routes if not isinstance(route, APIRoute)]:
        raise TypeError(f"RequestGuard covers only plain routes, and no mount or nested router: {strays}")
    return [route for route in routes if isinstance(route, APIRoute)]


@asynccontextmanager
async def _listening(app: FastAPI) -> AsyncIterator[None]:
    listening = asyncio.create_task(app.state.waiters.listen())
    yield
    listening.cancel()


def _routed_app() -> FastAPI:
    app = _Application(
        title="Ordertwin",
        summary="A digital twin of your order process: delivery promises, forecasts and plans.",
        version="1",
        lifespan=_listening,
        openapi_url=None,  # routes/reference.py serves it, behind RequestGuard like any route
        dependencies=[Depends(bounded_lists)],
        responses=PROBLEM_RESPONSES,
        generate_unique_id_function=lambda route: route.name,
    )
    for router in ROUTERS:
        app.include_router(router)
    return app
