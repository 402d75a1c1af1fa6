"""Routes that export the event log and job results as files."""

from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Query, Response

from app.api.downloads import download, file_of
from app.api.parameters import TheBackend, TwinName
from app.core.fields import Document, Name
from app.services.history import exports
from app.services.history.exports import EVENT_FORMATS, ExportQuery

router = APIRouter(prefix="/v1", tags=["exports"], default_response_class=Response)


class TableQuery(Document):
    table: Name | None = None
    """A list of objects in the result, or `summary` for the rest. By default `orders`, or else the first."""


@router.get("/twins/{twin}/events/export", responses=file_of(*(f.media_type for f in EVENT_FORMATS.values())))
def export_events(backend: TheBackend, twin: TwinName, query: Annotated[ExportQuery, Query()]) -> Response:
    """The whole history in one file, which an import reads back."""
    form = EVENT_FORMATS[query.format]
    return download(exports.export_events(backend, twin, query), twin + form.suffix, form.media_type)


@router.get("/jobs/{id}/result.csv", responses=file_of("text/csv"))
def export_result(backend: TheBackend, id: UUID, query: Annotated[TableQuery, Query()]) -> Response:
    """One table of a job's result. Nested fields have dotted names, such as `profit.mean`."""
    return download(exports.export_result(backend, id, query.table), f"{id}.csv", "text/csv")
