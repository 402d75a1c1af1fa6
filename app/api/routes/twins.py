"""Routes that create, configure, list and delete twins."""

from typing import Annotated

from fastapi import APIRouter, Query

from app.api.access import TheKey, needs
from app.api.parameters import TheBackend, TwinName
from app.services.erasure import erasures
from app.services.erasure.erasures import ErasureOptions
from app.services.paging import PageRequest
from app.services.twins import twins
from app.services.twins.twins import TwinPage, TwinSettings, TwinView

router = APIRouter(prefix="/v1/twins", tags=["twins"])


@router.get("", dependencies=[needs("read", any_twin=True)])
def list_twins(backend: TheBackend, key: TheKey, page: Annotated[PageRequest, Query()]) -> TwinPage:
    """Lists the twins that the API key may access."""
    return twins.list_twins(backend, page, among=key.twins if key else None)


@router.put("/{twin}")
def put_twin(backend: TheBackend, twin: TwinName, settings: TwinSettings | None = None) -> TwinView:
    """Creates the twin, or changes its settings."""
    return twins.put_twin(backend, twin, settings or TwinSettings())


@router.get("/{twin}")
def read_twin(backend: TheBackend, twin: TwinName) -> TwinView:
    """Returns the twin's settings, its model version and the time of its newest data."""
    return twins.read_twin(backend, twin)


@router.delete("/{twin}")
def delete_twin(backend: TheBackend, twin: TwinName, query: Annotated[ErasureOptions, Query()]) -> TwinView:
    """Erases the twin for good, with its history, models, jobs and settings. Returns what it was."""
    return erasures.delete_twin(backend, twin, dry_run=query.dry_run)
