"""Routes for the Tryton link, the built-in ERP, mappings and ERP file exports."""

from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Query, Response

from app.api.access import needs
from app.api.downloads import download, file_of
from app.api.parameters import TheBackend, TwinName
from app.core.fields import Document, TimeZone
from app.erp.commands import Mappings
from app.erp.files import write_cmd
from app.erp.objects import Ocel
from app.erp.sap import SapExport
from app.services.erp import ERP_EXTRACTION, ERP_SIMULATION, SAP_EXPORT, books, links
from app.services.erp.batches import MappingChoice, mappings_file, usual_mappings
from app.services.erp.books import BooksView
from app.services.erp.links import TrytonLink, TrytonLogin
from app.services.erp.results import typed_result

router = APIRouter(prefix="/v1", tags=["erp"])

_JSON, _XML = "application/json", "application/xml"


class ZoneQuery(Document):
    timezone: TimeZone = "UTC"
    """CMD names no zone. Timestamps are written in this one."""


@router.put("/twins/{twin}/erp/tryton")
def link_tryton(backend: TheBackend, twin: TwinName, login: TrytonLogin) -> TrytonLink:
    """Tests the login and, if it works, stores the link. No response ever contains the password."""
    return links.put_link(backend, twin, login)


@router.get("/twins/{twin}/erp/tryton")
def read_tryton_link(backend: TheBackend, twin: TwinName) -> TrytonLink:
    """Returns the Tryton link, without its password."""
    return links.read_link(backend, twin)


@router.delete("/twins/{twin}/erp/tryton")
def unlink_tryton(backend: TheBackend, twin: TwinName) -> TrytonLink:
    """Forgets the address and the password. What was pulled stays, and nothing in Tryton changes."""
    return links.delete_link(backend, twin)


@router.get("/twins/{twin}/erp/built-in")
def read_built_in_erp(backend: TheBackend, twin: TwinName) -> BooksView:
    """Counts the built-in ERP's objects and events."""
    return books.read_books(backend, twin)


@router.delete("/twins/{twin}/erp/built-in")
def clear_built_in_erp(backend: TheBackend, twin: TwinName) -> BooksView:
    """Removes its documents, master data and runs, and says what was there. The twin's history stays."""
    return books.clear_books(backend, twin)


@router.get(
    "/erp/mappings",
    response_model=Mappings,
    responses=file_of(_XML),
    dependencies=[needs("read", any_twin=True)],
)
def read_usual_mappings(query: Annotated[MappingChoice, Query()]) -> Response:
    """Returns the default mappings, which runs and exports use unless given others."""
    content = mappings_file(usual_mappings(query.target), query.format)
    return Response(content, media_type=_JSON if query.format == "json" else _XML)


@router.get("/jobs/{id}/commands.cmd", response_class=Response, responses=file_of(_XML))
def export_commands(backend: TheBackend, id: UUID, query: Annotated[ZoneQuery, Query()]) -> Response:
    """The commands of a job that simulated them, as a CMD file."""
    commands = typed_result(backend, id, ERP_SIMULATION).commands
    return download(write_cmd(commands, query.timezone), f"{id}.cmd", _XML)


@router.get("/jobs/{id}/log.jsonocel", response_model=Ocel)
def export_extracted_log(backend: TheBackend, id: UUID) -> Response:
    """The log of an extraction as OCEL 2.0, which an import reads."""
    log = typed_result(backend, id, ERP_EXTRACTION).log
    return download(log.model_dump_json().encode(), f"{id}.jsonocel", _JSON)


@router.get("/jobs/{id}/calls.json", response_model=SapExport)
def export_sap_calls(backend: TheBackend, id: UUID) -> Response:
    """The result of an export for SAP, as a file."""
    return download(typed_result(backend, id, SAP_EXPORT).model_dump_json().encode(), f"{id}.json", _JSON)
