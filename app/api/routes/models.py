"""Routes that store and read a twin's model, as JSON or BPMN."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Header, Query, Request, Response
from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator
from starlette.concurrency import run_in_threadpool

from app.api.parameters import TheBackend, TwinName
from app.api.uploads import FILE, is_form, received_form
from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.examples import example_model
from app.formats import write_bpmn
from app.process.model import Model
from app.services.paging import PageRequest
from app.services.twins import models
from app.services.twins.models import ModelReceipt, VersionPage

router = APIRouter(prefix="/v1/twins/{twin}/model", tags=["models"])

_BPMN = {"application/xml": {"schema": FILE}}
_FORM = {"type": "object", "properties": {"file": FILE, "parameters": FILE}, "required": ["file"]}
_FILE_TYPES = ("xml", "bpmn", "octet-stream", "zip")
_EXAMPLE = example_model("three-stage").model_dump(mode="json", exclude_none=True)


def _unless_file(body: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """FastAPI hands over as bytes any body whose content type is not JSON."""
    return body if isinstance(body, bytes) else validate(body)


ModelBody = Annotated[
    Model, WrapValidator(_unless_file), Body(openapi_examples={"example": {"value": _EXAMPLE}})
]


class PutQuery(Document):
    process: Name | None = None
    """The id or name of one pool, where a BPMN file has several."""


class ReadQuery(Document):
    version: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    """By default the current one."""
    format: Literal["json", "bpmn"] | None = None
    """By default what the `Accept` header names first, or else JSON."""


@router.put(
    "", openapi_extra={"requestBody": {"content": _BPMN | {"multipart/form-data": {"schema": _FORM}}}}
)
async def put_model(
    backend: TheBackend,
    twin: TwinName,
    body: ModelBody,
    query: Annotated[PutQuery, Query()],
    http: Request,
    response: Response,
    if_match: Annotated[str | None, Header(description="The `ETag` of the model to be replaced.")] = None,
    if_none_match: Annotated[str | None, Header(description="`*` puts only a twin's first model.")] = None,
) -> ModelReceipt:
    """Makes the model current, as a new version if it differs from the current one.

    The body is JSON or BPMN, by its content type, or a form with BPMN as `file` and Prosimos `parameters`.
    With `If-Match`, a model that has changed since it was read is left as it is, and the answer is 412.
    """

    def replaces(version: int | None) -> bool:
        return (if_match is None or _names(if_match, version)) and not _names(if_none_match or "", version)

    if isinstance(body, Model):
        saved = await run_in_threadpool(models.put_model, backend, twin, body, replaces)
    else:
        bpmn, parameters = await _bpmn_files(http, backend.settings.max_upload_bytes)
        saved = await run_in_threadpool(
            models.put_bpmn, backend, twin, bpmn, parameters, query.process, replaces
        )
    response.headers["ETag"] = f'"{saved.version}"'
    return saved


def _names(etags: str, version: int | None) -> bool:
    """A proxy that compresses the model marks its tag as weak, and it still names the version."""
    tags = {tag.strip().removeprefix("W/").strip('"') for tag in etags.split(",")}
    return version is not None and not tags.isdisjoint(["*", str(version)])


async def _bpmn_files(http: Request, limit: int) -> tuple[bytes, bytes | None]:
    if is_form(http):
        async with received_form(http, limit, max_files=2) as files:
            parameters = files.pop("parameters", None)
            if len(files) != 1:
                raise InvalidInput(
                    "send the BPMN as the form's `file`, and any Prosimos JSON as `parameters`"
                )
            return await files.popitem()[1].read(), await parameters.read() if parameters else None
    if not any(word in http.headers.get("content-type", "").lower() for word in _FILE_TYPES):
        raise InvalidInput("send the header Content-Type: application/json, or application/xml for BPMN")
    return await http.body(), None


@router.get("", response_model=Model, responses={200: {"content": _BPMN}})
def read_model(
    backend: TheBackend,
    twin: TwinName,
    query: Annotated[ReadQuery, Query()],
    accept: Annotated[str, Header(include_in_schema=False)] = "",
) -> Response:
    """Returns the model in the form that PUT accepts. The `ETag` is its version."""
    version, document = models.read_model(backend, twin, query.version)
    headers = {"ETag": f'"{version}"', "Vary": "Accept"}
    wants_xml = accept.partition(",")[0].partition(";")[0].strip().lower().endswith(("xml", "bpmn"))
    if query.format == "bpmn" or (query.format is None and wants_xml):
        return Response(write_bpmn(Model.model_validate_json(document)), 200, headers, "application/xml")
    return Response(document, 200, headers, "application/json")


@router.get("/versions")
def list_versions(backend: TheBackend, twin: TwinName, page: Annotated[PageRequest, Query()]) -> VersionPage:
    """Lists the model's versions, oldest first. A version never changes."""
    return models.list_versions(backend, twin, page)
