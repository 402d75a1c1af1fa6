"""Exception handlers that return every error as an RFC 9457 problem document."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from psycopg.errors import NumericValueOutOfRange
from sqlalchemy.exc import DataError
from starlette.exceptions import HTTPException

from app.core.errors import InvalidInput
from app.services.problems import Fault, Problem, Refusal
from app.store.database import DATABASE_AWAY

_MEDIA_TYPE = "application/problem+json"
_FAULTS_LISTED, _FAULTS_IN_DETAIL = 100, 5

_PROBLEM_CONTENT = {_MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
PROBLEM_RESPONSES: dict[int | str, dict[str, Any]] = {
    "4XX": {"description": "The request is refused.", "content": _PROBLEM_CONTENT},
    "5XX": {"description": "The service cannot answer.", "content": _PROBLEM_CONTENT},
}
DATABASE_PROBLEM = Problem.of(503, "Postgres does not answer; send the request again shortly")


def problem_response(problem: Problem, headers: Mapping[str, str] | None = None) -> Response:
    retry = {"Retry-After": "2"} if problem.status == 503 else {}
    return Response(problem.model_dump_json(), problem.status, {**retry, **(headers or {})}, _MEDIA_TYPE)


def refusal_response(error: InvalidInput) -> Response:
    return problem_response(Problem.refusing(error), error.headers if isinstance(error, Refusal) else None)


def answer_with_problems(app: FastAPI) -> None:
    @app.exception_handler(InvalidInput)
    async def refused(_: Request, error: InvalidInput) -> Response:
        return refusal_response(error)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        return problem_response(_invalid(error.errors()))

    @app.exception_handler(HTTPException)
    async def unroutable(request: Request, error: HTTPException) -> Response:
        detail = f"{request.method} {request.url.path}: {error.detail}; /docs lists the routes"
        return problem_response(Problem.of(error.status_code, detail), error.headers)

    @app.exception_handler(DataError)
    async def unstorable(_: Request, error: DataError) -> Response:
        if not isinstance(error.orig, NumericValueOutOfRange):
            raise error
        return problem_response(
            Problem.of(422, "a cursor or another number is too large; send a smaller one")
        )

    async def away(_: Request, __: Exception) -> Response:
        return problem_response(DATABASE_PROBLEM)

    for kind in DATABASE_AWAY:
        app.add_exception_handler(kind, away)


def _invalid(errors: Sequence[Mapping[str, Any]]) -> Problem:
    faults = [_fault(error) for error in errors[:_FAULTS_LISTED]]
    detail = "; ".join(f"{fault.field}: {fault.message}" for fault in faults[:_FAULTS_IN_DETAIL])
    if len(errors) > _FAULTS_IN_DETAIL:
        detail += f"; and {len(errors) - _FAULTS_IN_DETAIL} more"
    return Problem.of(422, detail, faults)


def _fault(error: Mapping[str, Any]) -> Fault:
    source, *steps = error["loc"]
    if error["type"] == "json_invalid":
        return Fault(field=source, message=f"not JSON at character {steps[0]}: {error['ctx']['error']}")
    if isinstance(error.get("input"), bytes):
        return Fault(field=source, message="send JSON, with the header Content-Type: application/json")
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "extra_forbidden":
        message = "unknown field; check its spelling against /docs, or leave it out"
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    return Fault(field=path.removeprefix(".") or source, message=message)
