"""Routes that manage the sources which a twin reads from, and pull them."""

from typing import Annotated

from fastapi import APIRouter, Body, Path, Query, Response
from starlette.concurrency import run_in_threadpool

from app.api.access import TheKey
from app.api.parameters import TheBackend, TheWaiters, TwinName
from app.api.routes.jobs import IdempotencyKey, WaitQuery, accepted, add_job_route
from app.services.jobs.jobs import submit_job
from app.services.sources import sources
from app.services.sources.documents import NAME_PATTERN, Source
from app.services.sources.pulls import SOURCE_PULL, PullOptions, PullRequest
from app.services.sources.sources import SourceList, SourceView

router = APIRouter(prefix="/v1", tags=["sources"])

SourceName = Annotated[str, Path(pattern=NAME_PATTERN, description="Up to 80 letters, digits and `._-`.")]


@router.get("/twins/{twin}/sources")
def list_sources(backend: TheBackend, twin: TwinName) -> SourceList:
    """Lists the twin's sources, by name."""
    return sources.list_sources(backend, twin)


@router.put("/twins/{twin}/sources/{name}")
def put_source(backend: TheBackend, twin: TwinName, name: SourceName, source: Source) -> SourceView:
    """Creates or replaces a source, secrets included. Without a schedule, nothing is read until a pull."""
    return sources.put_source(backend, twin, name, source)


@router.get("/twins/{twin}/sources/{name}")
def read_source(backend: TheBackend, twin: TwinName, name: SourceName) -> SourceView:
    """Returns the source without its secrets, and how its pulls have gone."""
    return sources.read_source(backend, twin, name)


@router.delete("/twins/{twin}/sources/{name}")
def delete_source(backend: TheBackend, twin: TwinName, name: SourceName) -> SourceView:
    """Deletes the source and its schedule. What was read from it stays."""
    return sources.delete_source(backend, twin, name)


async def post_pull(
    backend: TheBackend,
    waiters: TheWaiters,
    twin: TwinName,
    name: SourceName,
    key: TheKey,
    query: Annotated[WaitQuery, Query()],
    body: Annotated[
        PullOptions | None, Body(openapi_examples={"example": {"value": SOURCE_PULL.example}})
    ] = None,
    idempotency_key: IdempotencyKey = None,
) -> Response:
    await run_in_threadpool(sources.read_source, backend, twin, name)
    request = PullRequest(**dict(body or {}), source=name)
    job = await run_in_threadpool(
        submit_job, backend, twin, SOURCE_PULL, request, key=idempotency_key, key_id=key.id if key else None
    )
    return await accepted(waiters, job, query.wait)


add_job_route(router, SOURCE_PULL, post_pull)
