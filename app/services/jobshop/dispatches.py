"""The job that dispatches the shop's vehicles, and sends its decisions to the floor."""

import re
from collections.abc import Callable, Sequence
from datetime import timedelta

from pydantic import TypeAdapter
from sqlalchemy import Connection

from app.core.fields import Document
from app.jobshop.dispatch import Dispatch, TransportOrder, dispatch
from app.services.jobs.kinds import Attempt, JobKind
from app.services.jobshop.reports import load_shop_state, shop_present
from app.services.jobshop.shops import require_shop
from app.store import jobshop, live, webhooks

_ORDERS = TypeAdapter(tuple[TransportOrder, ...])
_OUTBOX_LIFETIME = timedelta(days=1)
_PUBLISHED_AT_ONCE = 500


class ShopDispatchRequest(Document):
    afresh: bool = False
    """Cancel every order in force and decide again, as after a vehicle has lost its order."""
    dry_run: bool = False
    """Decide, but keep nothing and send nothing."""


def dispatch_shop(attempt: Attempt, request: ShopDispatchRequest) -> Dispatch:
    """Dispatch the shop's vehicles.

    Gives each waiting job its next station and a vehicle, and sends those orders over MQTT and webhooks.
    """
    db, twin = attempt.db, attempt.twin
    standing = _ORDERS.validate_json(jobshop.lock_transports(db, twin.id))
    _, shop = require_shop(db, twin)
    state = load_shop_state(db, twin, shop, shop_present(db, twin))
    result = dispatch(shop, state, standing, twin.timezone, afresh=request.afresh)
    if not request.dry_run:
        jobshop.save_transports(db, twin.id, _ORDERS.dump_json(result.standing).decode())
        if result.decisions:
            _send(attempt, result.decisions)
    return result.model_copy(update={"warnings": (*state.warnings, *result.warnings)})


def _send(attempt: Attempt, decisions: Sequence[TransportOrder]) -> None:
    """Both outboxes commit with the job, so the floor hears of a decision only if it is kept."""
    db, twin = attempt.db, attempt.twin
    messages = [(f"{twin.name}/dispatch/{order.vehicle}", order.model_dump_json()) for order in decisions]
    for hook in webhooks.webhooks_of(db, twin.id, lock=True):
        if "shop.dispatch" in hook.events:
            webhooks.add_deliveries(db, hook.id, "shop.dispatch", [payload for _, payload in messages])
    if attempt.backend.settings.mqtt_url or live.list_bridges(db):
        jobshop.add_to_outbox(db, twin.id, messages, _OUTBOX_LIFETIME)


def publish_decisions(
    db: Connection, client_id: str, publish: Callable[[list[tuple[str, str]]], None]
) -> None:
    """For the MQTT bridge. A message leaves the outbox only once `publish` has returned."""
    if waiting := jobshop.read_outbox(db, _PUBLISHED_AT_ONCE):
        prefix = re.sub("[+#]", "_", client_id)  # no topic may hold a wildcard
        publish([(f"{prefix}/{topic}", payload) for topic, payload in waiting.values()])
        jobshop.drop_from_outbox(db, list(waiting))


SHOP_DISPATCH = JobKind(
    "shop_dispatch",
    "shop/dispatches",
    ShopDispatchRequest,
    Dispatch,
    dispatch_shop,
    example={"dry_run": True},
)
