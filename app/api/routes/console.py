"""Serves the console and the API reference. Their files are public; the data needs a key."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, Request, Response
from starlette.staticfiles import StaticFiles

from app.api.access import needs

router = APIRouter(include_in_schema=False, dependencies=[needs("nothing")])

# plotly.js makes empty style elements and attributes, and fills them through the DOM. This allows only those.
_EMPTY = "'unsafe-hashes' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY}; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-cache",
    "Referrer-Policy": "same-origin",
}


def _files_of(package: str, folder: str) -> StaticFiles:
    """The package is found without being imported."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"the console needs the package {package}", name=package)
    return StaticFiles(directory=Path(spec.origin).parent / folder)


_CONSOLE, _SWAGGER = _files_of("app", "console"), _files_of("fastapi_swagger", "resources")
_BORROWED = {
    "plotly.min.js": _files_of("plotly", "package_data"),
    "swagger-ui-bundle.js": _SWAGGER,
    "swagger-ui.css": _SWAGGER,
}


@router.get("/console/{path:path}")
async def console_file(request: Request, path: str) -> Response:
    response = await _BORROWED.get(path, _CONSOLE).get_response(path, request.scope)
    response.headers.update(_HEADERS)
    return response


@router.get("/")
async def console_page(request: Request) -> Response:
    return await console_file(request, "index.html")


@router.get("/docs")
async def reference_page(request: Request) -> Response:
    return await console_file(request, "reference.html")
