"""Routes that submit, read, list and cancel jobs. A POST route is generated for each `JobKind`."""

from collections.abc import Awaitable, Callable
from inspect import getdoc
from typing import IO, Annotated, Any
from uuid import UUID

from fastapi import APIRouter, Body, Header, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field, ValidationError, create_model
from starlette.concurrency import run_in_threadpool

from app.api.access import TheKey, needs
from app.api.parameters import TheBackend, TheWaiters, TwinName
from app.api.uploads import file_body, received_file
from app.core.fields import Document
from app.services.catalog import JOB_KINDS
from app.services.jobs import jobs
from app.services.jobs.jobs import Job, JobPage, JobQuery
from app.services.jobs.kinds import JobKind
from app.services.keys import as_allowed, require_right_to_cancel
from app.store.database import DATABASE_AWAY

router = APIRouter(prefix="/v1", tags=["jobs"])

Wait = Annotated[float, Field(ge=0, le=60, description="How many seconds to wait for the job's end.")]
IdempotencyKey = Annotated[
    str | None,
    Header(min_length=1, max_length=255, description="A post that repeats a key gets the first one's job."),
]


class WaitQuery(Document):
    wait: Wait = 0


def _response(job: Job[Any], status: int = 200) -> Response:
    return Response(job.model_dump_json(), status, {"Location": f"/v1/jobs/{job.id}"}, "application/json")


@router.get("/jobs/{id}", response_model=Job[Any])
async def read_job(waiters: TheWaiters, id: UUID, query: Annotated[WaitQuery, Query()]) -> Response:
    """Returns the job, with its result once it has succeeded. `wait` long-polls for its end."""
    return _response(await waiters.wait_for(id, query.wait))


@router.delete("/jobs/{id}", response_model=Job[Any], dependencies=[needs("read")])
def cancel_job(backend: TheBackend, key: TheKey, id: UUID) -> Response:
    """Cancels the job, which then stores nothing. One that has ended stays as it is.

    It requires the same role as posting the job. A key with the role `ask` may cancel only its own.
    """
    if key:
        kind = JOB_KINDS.get(jobs.read_job(backend, id).kind)
        require_right_to_cancel(backend.engine, key, id, kind.role if kind else "admin")
    return _response(jobs.cancel_job(backend, id))


@router.get("/twins/{twin}/jobs")
def list_jobs(backend: TheBackend, twin: TwinName, page: Annotated[JobQuery, Query()]) -> JobPage:
    """Lists the twin's jobs, newest first, without their results."""
    return jobs.list_jobs(backend, twin, page)


async def accepted(waiters: TheWaiters, job: Job[Any], wait: float) -> Response:
    """The answer to the post of a job, once it has ended or `wait` seconds have passed."""
    if wait and not job.ended_at:
        try:
            job = await waiters.wait_for(job.id, wait, is_new=True)
        except DATABASE_AWAY:
            return _response(job, 202)  # it is stored, and a 503 would invite a second one
    return _response(job, 200 if job.ended_at else 202)


def _subclass(name: str, base: type[BaseModel], **fields: Any) -> type[BaseModel]:
    # Looking for the docstrings of a class that has no source would cost a second at every start.
    return create_model(name, __base__=base, __config__={"use_attribute_docstrings": False}, **fields)


def _validated(kind: JobKind[Any, Any], fields: dict[str, Any]) -> BaseModel:
    try:
        request: BaseModel = kind.request.model_validate(fields)
    except ValidationError as error:
        raise RequestValidationError([{**e, "loc": ("body", *e["loc"])} for e in error.errors()]) from None
    return request


def _json_endpoint(kind: JobKind[Any, Any]) -> Callable[..., Awaitable[Response]]:
    async def post(
        backend: TheBackend,
        waiters: TheWaiters,
        twin: TwinName,
        key: TheKey,
        query: Any,
        body: Any = None,
        idempotency_key: IdempotencyKey = None,
    ) -> Response:
        request = as_allowed(key, _validated(kind, {}) if body is None else body)
        job = await run_in_threadpool(
            jobs.submit_job, backend, twin, kind, request, key=idempotency_key, key_id=key.id if key else None
        )
        return await accepted(waiters, job, query.wait)

    parameters = _subclass(f"{kind.name}_query", Document, wait=(Wait, kind.wait))
    post.__annotations__ |= {
        "query": Annotated[parameters, Query()],
        "body": Annotated[kind.request | None, Body(openapi_examples={"example": {"value": kind.example}})],
    }
    return post


def _file_endpoint(kind: JobKind[Any, Any]) -> Callable[..., Awaitable[Response]]:
    async def post(
        backend: TheBackend,
        waiters: TheWaiters,
        twin: TwinName,
        query: Any,
        http: Request,
        idempotency_key: IdempotencyKey = None,
    ) -> Response:
        def submit(file: IO[bytes], filename: str | None) -> Job[Any]:
            fields = query.model_dump(exclude={"wait"}, exclude_defaults=True)
            request = _validated(kind, {"filename": filename or None} | fields)
            return jobs.submit_job(backend, twin, kind, request, key=idempotency_key, file=file)

        limit = backend.settings.max_upload_bytes
        async with received_file(http, limit, kind.takes_related) as (file, filename):
            job = await run_in_threadpool(submit, file, filename)
        return await accepted(waiters, job, query.wait)

    parameters = _subclass(f"{kind.name}_query", kind.request, wait=(Wait, kind.wait))
    post.__annotations__["query"] = Annotated[parameters, Query()]
    return post


def add_job_route(to: APIRouter, kind: JobKind[Any, Any], post: Callable[..., Awaitable[Response]]) -> None:
    """Declares the route that posts a kind of job, with its role, its summary and its result's type."""
    result: Any = kind.result | None
    job = _subclass(f"{kind.name.title().replace('_', '')}Job", Job[Any], result=(result, ...))
    summary, _, description = (getdoc(kind.run) or "").partition("\n")
    to.add_api_route(
        f"/twins/{{twin}}/{kind.route}",
        post,
        methods=["POST"],
        name=f"post_{kind.name}",
        summary=summary.removesuffix("."),
        description=description.strip() or summary,
        dependencies=[needs(kind.role, or_role="ask" if kind.is_open_to_ask else None)],
        status_code=202,
        response_model=job,
        response_description="The job is stored and has not ended yet.",
        responses={200: {"model": job, "description": "The job has ended."}},
        openapi_extra=file_body(kind.example) if kind.takes_file else None,
    )


for _kind in JOB_KINDS.values():
    if "{" not in _kind.route:  # else its subject's module takes the parameter, and adds it
        add_job_route(router, _kind, _file_endpoint(_kind) if _kind.takes_file else _json_endpoint(_kind))
