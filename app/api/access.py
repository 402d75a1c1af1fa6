"""Authorisation by API key role and twin. A route that declares no role gets the default.

- Any key may GET. Other methods take the role `admin`, unless the route `needs` another.
- A key that is bound to twins reaches paths with one of its twins as `{twin}`, and those twins' jobs under
  `/v1/jobs/`. It reaches any other route only if that `needs(..., any_twin=True)`.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal
from uuid import UUID

from fastapi import Depends, Request
from fastapi.routing import APIRoute
from sqlalchemy import Engine

from app.api.loopback import why_not_local
from app.services import keys
from app.services.problems import Forbidden
from app.store.database import DATABASE_AWAY
from app.store.keys import Key, Role


@dataclass(frozen=True)
class Need:
    role: Role | Literal["nothing"]
    any_twin: bool = False
    or_role: Role | None = None

    async def __call__(self) -> None:
        """Only marks the route: `RequestGuard` enforces it, before the body is read."""


def needs(role: Role | Literal["nothing"], *, any_twin: bool = False, or_role: Role | None = None) -> Any:
    """Declares the role that a route or router requires, for its `dependencies`.

    A route that needs `nothing` is public, and must show no stored data. With `any_twin`, the route itself
    sees to it that a bound key learns nothing of other twins. A key with `or_role` is let in too, and the
    route sees to what it may do.
    """
    return Depends(Need(role, any_twin, or_role))


def need_of(route: APIRoute | None, method: str) -> Need:
    marks = [mark.dependency for mark in route.dependencies] if route else []
    default = Need("read" if method in ("GET", "HEAD") else "admin")
    return next((mark for mark in reversed(marks) if isinstance(mark, Need)), default)


async def _key(request: Request) -> Key | None:
    key: Key | None = request.state.key
    return key


TheKey = Annotated[Key | None, Depends(_key)]
"""None while the service has no keys, and on a public route."""


def admit(engine: Engine, request: Request, route: APIRoute | None, path: Mapping[str, Any]) -> Key | None:
    """Authenticates and authorises a request, and returns its key. `path` holds the path parameters."""
    need = need_of(route, request.method)
    if need.role == "nothing":
        with suppress(*DATABASE_AWAY):  # a probe from afar must be answered while Postgres is away
            if why_not_local(request) and not keys.any_key_made(engine):
                _require_local(request)
        return None
    key = keys.identify(engine, _secret(request))
    if key is None:
        _require_local(request)
    elif route:
        if key.role != need.or_role:
            keys.require_role(key, need.role)
        if "twin" in path:
            keys.require_twin_of(key, path["twin"])
        elif job_id := _job_in(route, path):
            keys.require_job_of(engine, key, job_id)
        elif not need.any_twin:
            keys.require_twin_of(key, None)
    return key


def _secret(request: Request) -> str | None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else request.headers.get("x-api-key")


def _require_local(request: Request) -> None:
    if reason := why_not_local(request):
        raise Forbidden(
            f"{reason}, and with no API key the service answers only to its own machine; "
            f"{keys.HOW_TO_MAKE_ONE}"
        )


def _job_in(route: APIRoute, path: Mapping[str, Any]) -> UUID | None:
    if route.path.startswith("/v1/jobs/{"):
        with suppress(ValueError):
            return UUID(str(next(iter(path.values()))))
    return None
