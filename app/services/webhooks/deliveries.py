"""Delivers webhooks at least once, signed as the Standard Webhooks specification lays down."""

import asyncio
import hmac
import json
import ssl
import time
from base64 import b64encode
from collections import defaultdict
from collections.abc import Collection
from datetime import timedelta
from functools import cache

import httpx

from app.core.errors import InvalidInput
from app.services.backend import Backend
from app.services.outbound import require_allowed
from app.services.webhooks.webhooks import key_of
from app.settings import Settings
from app.store import webhooks
from app.store.webhooks import DueDelivery

_AT_ONCE = 8
"""Calls to one webhook."""
_BACKOFF = 4
_LONGEST_PAUSE = 12 * 3600
_ROUND_SECONDS = 2.0
"""After this long no new call is begun, so that a scheduler which is told to stop soon can."""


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
    limits = httpx.Limits(max_connections=None)
    async with httpx.AsyncClient(verify=_tls(), trust_env=False, timeout=None, limits=limits) as client:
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
    errors = await asyncio.gather(*(_call(settings, client, pending) for pending in batch))
    with backend.engine.begin() as db:
        for pending, error in zip(batch, errors, strict=True):
            attempts = pending.delivery.attempts
            pause = min(settings.webhook_retry_seconds * _BACKOFF ** (attempts - 1), _LONGEST_PAUSE)
            goes_on = error is not None and attempts < settings.webhook_attempts
            webhooks.record_attempt(
                db, pending.delivery, error, timedelta(seconds=pause) if goes_on else None
            )


async def _call(settings: Settings, client: httpx.AsyncClient, pending: DueDelivery) -> str | None:
    """Why it failed, if it did. The answer's body is never read."""
    delivery = pending.delivery
    if delivery.attempts > settings.webhook_attempts:
        return "the scheduler stopped during the last attempt"
    envelope = {"type": delivery.type, "timestamp": delivery.created_at.isoformat(), "twin": pending.twin}
    body = json.dumps(envelope | {"data": json.loads(delivery.data)}).encode()
    headers = {"content-type": "application/json", **_signature(pending.secret, str(delivery.id), body)}
    try:
        url = require_allowed(settings, pending.url)
        async with (
            asyncio.timeout(settings.webhook_timeout_seconds),
            client.stream("POST", url, content=body, headers=headers, follow_redirects=False) as response,
        ):
            status = response.status_code
    except InvalidInput as error:
        return str(error)
    except TimeoutError:
        return f"no answer within {settings.webhook_timeout_seconds:g} seconds"
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        # Only a failure to connect is quoted: any other may hold what the receiver sent.
        return f"the call failed: {error if isinstance(error, httpx.ConnectError) else type(error).__name__}"
    if httpx.codes.is_redirect(status):
        return f"it answered {status}, and redirects are not followed; give the final URL"
    return None if httpx.codes.is_success(status) else f"it answered {status}"


def _signature(secret: str, message_id: str, body: bytes) -> dict[str, str]:
    timestamp = str(int(time.time()))
    digest = hmac.digest(key_of(secret), f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return {
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{b64encode(digest).decode()}",
    }


@cache
def _tls() -> ssl.SSLContext:
    """The system's authorities, or those of SSL_CERT_FILE, as a company's own hosts often need."""
    return ssl.create_default_context()
