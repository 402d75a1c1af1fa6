"""Manages webhook subscriptions, and lists and retries their deliveries."""

import json
import secrets
from base64 import b64decode, b64encode
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any
from uuid import UUID

from pydantic import AfterValidator, ConfigDict, Field, JsonValue
from sqlalchemy import Connection

from app.analysis.question import Level
from app.core.errors import unknown
from app.core.fields import MINUTE, Document, Name
from app.services.backend import Backend
from app.services.encryption import Keyring
from app.services.jobs.kinds import JobKind, JobKinds
from app.services.jobs.recurring import Recurrence, delete_recurring_job, put_recurring_job
from app.services.jobs.triggers import Trigger
from app.services.order_dates.refreshes import DATE_REFRESH
from app.services.outbound import require_allowed
from app.services.paging import Page, PageRequest
from app.services.problems import NotFound
from app.services.questions.risks import RISK_CHECK
from app.services.twins.twins import require_twin
from app.store import webhooks
from app.store.jobs.recurring import find_recurrence
from app.store.webhooks import DeliveryStatus, EventType, StoredDelivery, StoredWebhook

SECRET_LABEL = "the webhook's secret"
_PREFIX = "whsec_"
_CHECKS: dict[EventType, tuple[str, JobKind[Any, Any], tuple[Trigger, ...]]] = {
    "promise.at_risk": ("promises-at-risk", RISK_CHECK, ("disturbance",)),
    "order.date_changed": ("order-dates", DATE_REFRESH, ("new_order", "disturbance")),
}
"""For the events that a job must look for: the name, the kind and the triggers of its recurring job."""


def key_of(secret: str) -> bytes:
    return b64decode(secret.removeprefix(_PREFIX), validate=True)


def _usable(secret: str) -> str:
    with suppress(ValueError):
        if secret.startswith(_PREFIX) and 24 <= len(key_of(secret)) <= 64:
            return secret
    raise ValueError(f"a secret is {_PREFIX} and 24 to 64 bytes in Base64; leave it out to get one")


class _WebhookFields(Document):
    url: Annotated[str, Field(max_length=2000)]
    """Its host must be in ORDERTWIN_ALLOWED_HOSTS."""
    events: Annotated[tuple[EventType, ...], Field(min_length=1)] = ("job.ended", "promise.at_risk")
    job_kinds: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    """The kinds of job whose end is delivered. By default all."""
    risk_below: Level = 0.7
    """A promise is at risk when its chance falls below this."""


class WebhookRequest(_WebhookFields):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"url": "https://erp.example/hooks", "events": ["promise.at_risk"]}]}
    )

    secret: Annotated[str, AfterValidator(_usable)] | None = Field(default=None, repr=False)
    """For the signatures. By default the webhook keeps the one that it has, or gets a random one."""


class Webhook(_WebhookFields):
    name: str
    disabled_at: datetime | None = Field(default=None, exclude_if=lambda at: at is None)
    """When the receiver answered 410 Gone. Put the webhook again, or retry its deliveries, to enable it."""


class SignedWebhook(Webhook):
    secret: str


class WebhookList(Document):
    webhooks: list[Webhook]


class Delivery(Document):
    id: UUID
    """Sent as `webhook-id`, the same on every attempt."""
    type: EventType
    data: JsonValue
    status: DeliveryStatus
    attempts: int
    error: str | None
    """Of the last attempt."""
    created_at: datetime
    next_attempt_at: datetime | None


class DeliveryPage(Page):
    deliveries: list[Delivery]


class Requeued(Document):
    deliveries: int


def put_webhook(
    backend: Backend, twin_name: str, name: str, request: WebhookRequest, kinds: JobKinds
) -> SignedWebhook:
    """A twin with a webhook on promises or dates gets a recurring job for it, unless the name is taken."""
    require_allowed(backend.settings, request.url)
    for kind in request.job_kinds or ():
        if kind not in kinds:
            raise unknown("kind of job", kind, kinds)
    keyring = Keyring(backend.settings)
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        hooks = webhooks.webhooks_of(db, twin.id)
        kept = (keyring.decrypt(hook.secret, SECRET_LABEL) for hook in hooks if hook.name == name)
        secret = request.secret or next(kept, _PREFIX + b64encode(secrets.token_bytes(32)).decode())
        stored = webhooks.save_webhook(
            db, twin.id, name, **request.model_dump(mode="json") | {"secret": keyring.encrypt(secret)}
        )
    _sync_checks(backend, twin_name)
    return SignedWebhook(**dict(_view(stored)), secret=secret)


def _sync_checks(backend: Backend, twin_name: str) -> None:
    """A check that the user has changed is theirs, and stays."""
    for event, (name, kind, triggers) in _CHECKS.items():
        usual = Recurrence(kind=kind.name, every=5 * MINUTE, on=triggers)
        with backend.engine.begin() as db:
            twin = require_twin(db, twin_name)
            is_wanted = any(event in hook.events for hook in webhooks.webhooks_of(db, twin.id))
            check = find_recurrence(db, twin.id, name)
        if is_wanted and check is None:
            put_recurring_job(backend, twin_name, name, usual, {kind.name: kind})
        elif not is_wanted and check and Recurrence.model_validate_json(check.definition) == usual:
            delete_recurring_job(backend, twin_name, name)


def list_webhooks(backend: Backend, twin_name: str) -> WebhookList:
    with backend.engine.begin() as db:
        return WebhookList(
            webhooks=list(map(_view, webhooks.webhooks_of(db, require_twin(db, twin_name).id)))
        )


def delete_webhook(backend: Backend, twin_name: str, name: str) -> Webhook:
    with backend.engine.begin() as db:
        stored = _require(db, twin_name, name)
        webhooks.delete_webhook(db, stored.id)
    _sync_checks(backend, twin_name)
    return _view(stored)


def list_deliveries(backend: Backend, twin_name: str, name: str, page: PageRequest) -> DeliveryPage:
    with backend.engine.begin() as db:
        found = webhooks.list_deliveries(db, _require(db, twin_name, name).id, page.position, page.limit + 1)
    shown, cursor = page.cut(found, lambda delivery: delivery.number)
    return DeliveryPage(deliveries=list(map(_delivery, shown)), next_cursor=cursor)


def retry_deliveries(backend: Backend, twin_name: str, name: str) -> Requeued:
    with backend.engine.begin() as db:
        stored = _require(db, twin_name, name)
        webhooks.enable_webhook(db, stored.id)
        return Requeued(deliveries=webhooks.retry_failed(db, stored.id))


def _require(db: Connection, twin_name: str, name: str) -> StoredWebhook:
    for stored in webhooks.webhooks_of(db, require_twin(db, twin_name).id):
        if stored.name == name:
            return stored
    raise NotFound(f"the twin has no webhook {name!r}; GET /v1/twins/{twin_name}/webhooks lists them")


def _view(stored: StoredWebhook) -> Webhook:
    return Webhook(**{name: getattr(stored, name) for name in Webhook.model_fields})


def _delivery(stored: StoredDelivery) -> Delivery:
    fields = {name: getattr(stored, name) for name in Delivery.model_fields}
    return Delivery(**fields | {"data": json.loads(stored.data)})
