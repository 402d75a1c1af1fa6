"""Delivers webhooks at least once, signed as the Standard Webhooks specification lays down."""

import asyncio
import hmac
import json
import random
import time
from base64 import b64encode
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta

import httpx
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.services.backend import Backend
from app.services.encryption import Keyring
from app.services.outbound import AsyncAllowlistTransport, require_allowed, retry_after
from app.services.webhooks.webhooks import SECRET_LABEL, key_of
from app.settings import Settings
from app.store import webhooks
from app.store.webhooks import DueDelivery

_AT_ONCE = 8
"""Calls to one webhook."""
_BACKOFF = 4
_LONGEST_PAUSE = 12 * 3600
_JITTER = 0.1
_LONGEST_RETRY_AFTER = 24 * 3600
_OVERLOADED = (429, 502, 504)
_DISABLED = "the webhook is disabled, as its receiver answered 410; put it again or retry its deliveries"
_ROUND_SECONDS = 2.0
"""After this long no new call is begun, so that a scheduler which is told to stop soon can."""


@dataclass(frozen=True)
class _Outcome:
    error: str | None = None
    is_gone: bool = False
    """The receiver wants no more calls."""
    throttle_seconds: float = 0
    """How long the receiver wants to be left alone."""


def deliver_webhooks(backend: Backend) -> None:
    if due := _take(backend, busy=()):
        asyncio.run(_deliver(backend, due))


def prune_deliveries(backend: Backend) -> None:
    with backend.engine.begin() as db:
        webhooks.prune_deliveries(db, timedelta(days=backend.settings.keep_jobs_days))


def _take(backend: Backend, busy: Collection[int]) -> dict[int, list[DueDelivery]]:
    lease, due = timedelta(seconds=backend.settings.webhook_timeout_seconds + 30), defaultdict(list)
    with backend.engine.begin() as db:
        for pending in webhooks.take_due(db, _AT_ONCE, lease, busy):
            due[pending.delivery.webhook_id].append(pending)
    return due


async def _deliver(backend: Backend, due: dict[int, list[DueDelivery]]) -> None:
    """Each webhook goes at its own pace. One that hangs delays the others by one timeout at most."""
    calls: dict[int, asyncio.Task[None]] = {}
    deadline = time.monotonic() + _ROUND_SECONDS
    transport = AsyncAllowlistTransport(backend.settings)
    async with httpx.AsyncClient(transport=transport, trust_env=False, timeout=None) as client:
        while calls := calls | {
            h: asyncio.create_task(_attempt(backend, client, own)) for h, own in due.items()
        }:
            done, _ = await asyncio.wait(calls.values(), timeout=0.25, return_when=asyncio.FIRST_COMPLETED)
            for call in done:
                call.result()
            calls = {hook: call for hook, call in calls.items() if call not in done}
            due = _take(backend, busy=calls) if time.monotonic() < deadline else {}


async def _attempt(backend: Backend, client: httpx.AsyncClient, batch: list[DueDelivery]) -> None:
    settings = backend.settings
    batch.sort(key=lambda pending: pending.delivery.number)
    outcomes = await asyncio.gather(*(_call(settings, client, pending) for pending in batch))
    with backend.engine.begin() as db:
        # The webhook's row before those of its deliveries, as in a deletion, or the two could deadlock.
        for pending, outcome in zip(batch, outcomes, strict=True):
            _heed_receiver(db, pending, outcome)
        for pending, outcome in zip(batch, outcomes, strict=True):
            pause = _pause_after(settings, pending.delivery.attempts, outcome)
            webhooks.record_attempt(db, pending.delivery, outcome.error, pause)


def _heed_receiver(db: Connection, pending: DueDelivery, outcome: _Outcome) -> None:
    webhook_id = pending.delivery.webhook_id
    if outcome.is_gone and not pending.disabled_at:
        webhooks.disable_webhook(db, webhook_id, pending.url)
    if outcome.throttle_seconds:
        webhooks.throttle_webhook(db, webhook_id, pending.url, timedelta(seconds=outcome.throttle_seconds))


def _pause_after(settings: Settings, attempts: int, outcome: _Outcome) -> timedelta | None:
    """None if there is to be no further attempt."""
    if outcome.error is None or outcome.is_gone or attempts >= settings.webhook_attempts:
        return None
    backoff = min(settings.webhook_retry_seconds * _BACKOFF ** (attempts - 1), _LONGEST_PAUSE)
    return timedelta(seconds=max(backoff * random.uniform(1, 1 + _JITTER), outcome.throttle_seconds))


async def _call(settings: Settings, client: httpx.AsyncClient, pending: DueDelivery) -> _Outcome:
    """The answer's body is never read."""
    delivery = pending.delivery
    if pending.disabled_at:
        return _Outcome(_DISABLED, is_gone=True)
    if delivery.attempts > settings.webhook_attempts:
        return _Outcome("the scheduler stopped during the last attempt")
    envelope = {"type": delivery.type, "timestamp": delivery.created_at.isoformat(), "twin": pending.twin}
    body = json.dumps(envelope | {"data": json.loads(delivery.data)}).encode()
    try:
        secret = Keyring(settings).decrypt(pending.secret, SECRET_LABEL)
        headers = {"content-type": "application/json", **_signature(secret, str(delivery.id), body)}
        url = require_allowed(settings, pending.url)
        async with (
            asyncio.timeout(settings.webhook_timeout_seconds),
            client.stream("POST", url, content=body, headers=headers, follow_redirects=False) as response,
        ):
            return _outcome_of(settings, response)
    except InvalidInput as error:
        return _Outcome(str(error))
    except TimeoutError:
        return _Outcome(f"no answer within {settings.webhook_timeout_seconds:g} seconds")
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        # Only a failure to connect is quoted: any other may hold what the receiver sent.
        cause = error if isinstance(error, httpx.ConnectError) else type(error).__name__
        return _Outcome(f"the call failed: {cause}")


def _outcome_of(settings: Settings, response: httpx.Response) -> _Outcome:
    status = response.status_code
    if response.is_success:
        return _Outcome()
    if status == httpx.codes.GONE:
        return _Outcome(_DISABLED, is_gone=True)
    if httpx.codes.is_redirect(status):
        return _Outcome(f"it answered {status}, and redirects are not followed; give the final URL")
    asked = retry_after(response.headers.get("retry-after", ""))
    usual = settings.webhook_retry_seconds if status in _OVERLOADED else 0
    return _Outcome(f"it answered {status}", throttle_seconds=min(asked or usual, _LONGEST_RETRY_AFTER))


def _signature(secret: str, message_id: str, body: bytes) -> dict[str, str]:
    timestamp = str(int(time.time()))
    digest = hmac.digest(key_of(secret), f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return {
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{b64encode(digest).decode()}",
    }
