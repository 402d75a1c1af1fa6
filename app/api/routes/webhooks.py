"""Routes that manage webhooks and their deliveries."""

from typing import Annotated

from fastapi import APIRouter, Path, Query

from app.api.access import needs
from app.api.parameters import TheBackend, TwinName
from app.services.catalog import JOB_KINDS
from app.services.jobs.recurring import NAME_PATTERN
from app.services.paging import PageRequest
from app.services.webhooks import webhooks
from app.services.webhooks.webhooks import (
    DeliveryPage,
    Requeued,
    SignedWebhook,
    Webhook,
    WebhookList,
    WebhookRequest,
)

# Even to read them takes an admin, since a receiver's URL often holds its token.
router = APIRouter(prefix="/v1/twins/{twin}/webhooks", tags=["webhooks"], dependencies=[needs("admin")])

WebhookName = Annotated[str, Path(pattern=NAME_PATTERN, description="Up to 100 letters, digits and `._-`.")]


@router.get("")
def list_webhooks(backend: TheBackend, twin: TwinName) -> WebhookList:
    """Lists the twin's webhooks, without their secrets."""
    return webhooks.list_webhooks(backend, twin)


@router.put("/{name}")
def put_webhook(
    backend: TheBackend, twin: TwinName, name: WebhookName, request: WebhookRequest
) -> SignedWebhook:
    """Creates or replaces a webhook. Only this answer shows its secret."""
    return webhooks.put_webhook(backend, twin, name, request, JOB_KINDS)


@router.delete("/{name}")
def delete_webhook(backend: TheBackend, twin: TwinName, name: WebhookName) -> Webhook:
    """Deletes the webhook and its deliveries, including pending ones."""
    return webhooks.delete_webhook(backend, twin, name)


@router.get("/{name}/deliveries")
def list_deliveries(
    backend: TheBackend, twin: TwinName, name: WebhookName, page: Annotated[PageRequest, Query()]
) -> DeliveryPage:
    """Lists the webhook's deliveries, newest first."""
    return webhooks.list_deliveries(backend, twin, name, page)


@router.post("/{name}/deliveries/retry")
def retry_deliveries(backend: TheBackend, twin: TwinName, name: WebhookName) -> Requeued:
    """Gives each failed delivery a new round of attempts."""
    return webhooks.retry_deliveries(backend, twin, name)
