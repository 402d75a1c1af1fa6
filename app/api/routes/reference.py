"""The API's description of itself."""

from fastapi import APIRouter, Request
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse, JSONResponse

from app.api.access import needs

router = APIRouter(include_in_schema=False, dependencies=[needs("nothing")])


@router.get("/openapi.json")
def openapi_document(request: Request) -> JSONResponse:
    return JSONResponse(request.app.openapi())


@router.get("/docs")
async def reference_page() -> HTMLResponse:
    return get_swagger_ui_html(openapi_url="openapi.json", title="Ordertwin API")
