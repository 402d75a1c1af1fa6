"""Serves the OpenAPI document."""

from fastapi import APIRouter, Request
from fastapi.responses import JSONResponse

from app.api.access import needs

router = APIRouter(include_in_schema=False, dependencies=[needs("nothing")])


@router.get("/openapi.json")
def openapi_document(request: Request) -> JSONResponse:
    return JSONResponse(request.app.openapi())
