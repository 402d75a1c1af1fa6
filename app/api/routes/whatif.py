"""Routes that adopt a policy and export a simulated event log."""

from typing import Annotated, Literal
from uuid import UUID

from fastapi import APIRouter, Body, Query, Response

from app.api.downloads import download, file_of
from app.api.parameters import TheBackend, TwinName
from app.core.fields import Document
from app.process.model import Policy
from app.services.history.exports import EVENT_FORMATS
from app.services.questions import comparisons
from app.services.questions.simulations import simulated_log
from app.services.twins.models import ModelReceipt

router = APIRouter(prefix="/v1")


class FormatQuery(Document):
    format: Literal["csv", "xes", "ocel"] = "csv"


@router.put("/twins/{twin}/policy", tags=["models"])
def put_policy(
    backend: TheBackend,
    twin: TwinName,
    policy: Annotated[
        Policy, Body(openapi_examples={"example": {"value": {"priority": ["profit", "due_date"]}}})
    ],
) -> ModelReceipt:
    """Makes a new version of the model with this policy, such as a comparison's `winning_policy`."""
    return comparisons.put_policy(backend, twin, policy)


@router.get(
    "/jobs/{id}/events/export",
    tags=["exports"],
    response_class=Response,
    responses=file_of(*(form.media_type for form in EVENT_FORMATS.values())),
)
def export_simulated_events(
    backend: TheBackend, id: UUID, query: Annotated[FormatQuery, Query()]
) -> Response:
    """A simulation's events and its orders' terms in one file, which an import reads back."""
    form = EVENT_FORMATS[query.format]
    return download(form.write(simulated_log(backend, id)), f"{id}{form.suffix}", form.media_type)
