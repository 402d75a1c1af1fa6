"""Liveness and readiness probes."""

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse, RedirectResponse

from app.api.access import needs
from app.api.errors import problem_response
from app.api.parameters import TheBackend
from app.services.health import any_source_fails, why_not_ready
from app.services.problems import Problem

router = APIRouter(tags=["health"], dependencies=[needs("nothing")])


@router.get("/health/live")
async def live() -> dict[str, str]:
    """Liveness probe: the API process is running."""
    return {"status": "live"}


@router.get("/health/ready", response_model=dict[str, str])
def ready(backend: TheBackend) -> Response:
    """Readiness probe: a quote can be served now. If not, a 503 says what is missing.

    While the pulls of any source fail, the answer also has `"sources": "failing"`.
    """
    if reason := why_not_ready(backend):
        return problem_response(Problem.of(503, reason))
    return JSONResponse({"status": "ready"} | ({"sources": "failing"} if any_source_fails(backend) else {}))


@router.get("/", include_in_schema=False)
async def home() -> RedirectResponse:
    return RedirectResponse("docs")
