"""Twins and their models."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import Field

from app.api.parameters import TheBackend, TwinName
from app.process.fields import Document
from app.process.model import Model
from app.services import models, twins
from app.services.models import VersionPage, VersionView
from app.services.paging import PageRequest
from app.services.twins import TwinPage, TwinSettings, TwinView

router = APIRouter(prefix="/v1/twins", tags=["twins"])


class ModelQuery(Document):
    version: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    """By default the current one."""


@router.get("")
def list_twins(backend: TheBackend, page: Annotated[PageRequest, Query()]) -> TwinPage:
    return twins.list_twins(backend, page)


@router.put("/{twin}")
def put_twin(backend: TheBackend, twin: TwinName, settings: TwinSettings | None = None) -> TwinView:
    """Creates the twin, or changes its settings."""
    return twins.put_twin(backend, twin, settings or TwinSettings())


@router.get("/{twin}")
def read_twin(backend: TheBackend, twin: TwinName) -> TwinView:
    return twins.read_twin(backend, twin)


@router.put("/{twin}/model")
def put_model(backend: TheBackend, twin: TwinName, model: Model, response: Response) -> VersionView:
    """Makes the model current, as a new version if it differs from the current one."""
    saved = models.put_model(backend, twin, model)
    response.headers["ETag"] = f'"{saved.version}"'
    return saved


@router.get("/{twin}/model", response_model=Model)
def read_model(backend: TheBackend, twin: TwinName, query: Annotated[ModelQuery, Query()]) -> Response:
    """The model as it can be put again. The `ETag` is its version."""
    version, document = models.read_model(backend, twin, query.version)
    return Response(document, headers={"ETag": f'"{version}"'}, media_type="application/json")


@router.get("/{twin}/model/versions")
def list_versions(backend: TheBackend, twin: TwinName, page: Annotated[PageRequest, Query()]) -> VersionPage:
    return models.list_versions(backend, twin, page)
