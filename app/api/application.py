"""Puts the web application together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import APIRouter, FastAPI

from app.api.errors import PROBLEM_RESPONSES, answer_with_problems
from app.api.waiting import Waiters
from app.plugins import declared_in
from app.services.backend import Backend


def create_app(backend: Backend) -> FastAPI:
    waiters = Waiters(backend)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        listening = asyncio.create_task(waiters.listen())
        yield
        listening.cancel()

    app = FastAPI(
        title="Ordertwin",
        summary="A digital twin of your order process: delivery promises, forecasts and plans.",
        version="1",
        lifespan=lifespan,
        redoc_url=None,
        responses=PROBLEM_RESPONSES,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.backend, app.state.waiters = backend, waiters
    answer_with_problems(app)
    for router in declared_in("app.api.routes", APIRouter):
        app.include_router(router)
    return app
