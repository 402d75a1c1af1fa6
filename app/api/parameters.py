"""FastAPI dependencies and path parameters that routes share."""

from typing import Annotated

from fastapi import Depends, Path, Request

from app.api.waiting import Waiters
from app.services.backend import Backend
from app.services.twins.twins import TwinId


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


async def _waiters(request: Request) -> Waiters:
    waiters: Waiters = request.app.state.waiters
    return waiters


TheBackend = Annotated[Backend, Depends(_backend)]
TheWaiters = Annotated[Waiters, Depends(_waiters)]
TwinName = Annotated[TwinId, Path(description="Letters, digits and `._-`.")]
