"""Stores MQTT messages exactly once. One that cannot be stored becomes a dead letter."""

import hashlib
import logging
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple

from polars.exceptions import PanicException
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import Document
from app.live.broker import Message
from app.live.topics import TopicRule
from app.services.backend import Backend
from app.services.encryption import UnreadableSecret
from app.services.erasure.aliases import Aliases
from app.services.limits import require_within
from app.services.live.targets import TARGETS
from app.services.live.topics import all_rules, readings_of, rules_of
from app.services.paging import Page, PageRequest
from app.services.twins.twins import present_of, require_twin
from app.store import live
from app.store.database import DATABASE_AWAY
from app.store.live import StoredDeadLetter
from app.store.twins.feeds import note_message
from app.store.twins.twins import Twin, lock_twin, twin_by_id

_log = logging.getLogger(__name__)
_RECEIPT_LIFETIME = timedelta(minutes=2)
"""Beyond the keepalive: if the connection outlives an acknowledgement by this, the broker has it."""
_LETTERS_AT_ONCE = 200
_SHOWN = 10_000


class DeadLetter(Document):
    id: int
    topic: str
    payload: str
    """Its first 10,000 characters. A retry reads all of it."""
    encoding: Literal["text", "base64"]
    """A payload that is not UTF-8 text is given in Base64."""
    reason: str
    received_at: datetime


class DeadLetterPage(Page):
    dead_letters: list[DeadLetter]


class Retried(Document):
    recorded: int
    """Letters that have left the list."""
    remaining: int


class Dropped(Document):
    dropped: int


class BridgeView(Document):
    client_id: str
    connected: bool
    subscriptions: list[str]
    error: str | None
    """Why it is not connected, or which subscriptions the broker refuses."""
    seen_at: datetime


class Bridges(Document):
    bridges: list[BridgeView]
    """Empty if none has ever run."""


class _Received(NamedTuple):
    topic: str
    payload: bytes
    as_of: datetime


def store_messages(backend: Backend, messages: Sequence[Message], *, resumed: bool) -> None:
    """Stores messages in one transaction; acknowledge them afterwards. `resumed`: none was missed."""
    with backend.engine.begin() as db:
        fresh = _first_deliveries(db, backend.settings.mqtt_client_id, messages)
        for twin_id, rules in all_rules(db).items():
            if own := [m for m in fresh if any(rule.match(m.topic) is not None for rule in rules)]:
                twin = lock_twin(db, twin_id)
                unseen = _without_replays(db, twin, own, resumed)
                letters = [
                    _Received(m.topic, m.payload, now)
                    for m, now in zip(unseen, _instants(twin), strict=False)
                ]
                refused = _record(backend, db, twin, rules, letters)
                if len(refused) < len(letters):
                    note_message(db, twin.id)
                for index, reason in refused.items():
                    _add_dead_letter(db, twin, letters[index], reason)


def _add_dead_letter(db: Connection, twin: Twin, letter: _Received, reason: str) -> None:
    row = {
        "topic": letter.topic,
        "payload": letter.payload.decode(errors="surrogateescape"),
        "reason": reason,
    }
    with suppress(UnreadableSecret):  # the message must not be lost for that
        row = dict(Aliases(db, twin).in_row("dead_letters", row))
    payload = row.pop("payload").encode(errors="surrogateescape")
    live.add_dead_letter(
        db, twin.id, **row, payload=payload, as_of=letter.as_of, received_at=datetime.now(UTC)
    )


def _instants(twin: Twin) -> Iterator[datetime]:
    """The twin's present, never the same twice on a live twin, so that messages keep their order."""
    now = present_of(twin)
    while True:
        yield now
        now += timedelta(microseconds=twin.clock == "live")


def _digest(topic: str, payload: bytes = b"") -> str:
    return hashlib.blake2b(topic.encode() + b"\0" + payload, digest_size=16).hexdigest()


def _first_deliveries(db: Connection, client_id: str, messages: Sequence[Message]) -> list[Message]:
    """A broker sends again, under the same packet id, what it has seen no acknowledgement for."""
    repeated = {message.packet_id for message in messages if message.redelivered}
    stored = live.receipts_for(db, client_id, repeated) if repeated else {}
    fresh, receipts = [], {}
    for message in messages:
        digest = _digest(message.topic, message.payload)
        if not (message.redelivered and stored.get(message.packet_id) == digest):
            fresh.append(message)
        if message.packet_id:
            stored[message.packet_id] = receipts[message.packet_id] = digest
    if receipts and not repeated:  # repeats come before anything new, so none is still to come
        live.drop_receipts(db, client_id, older_than=_RECEIPT_LIFETIME)
    live.add_receipts(db, client_id, receipts)
    return fresh


def _without_replays(db: Connection, twin: Twin, messages: Sequence[Message], resumed: bool) -> list[Message]:
    """Each subscription brings a topic's retained message again. It counts only if it may have been missed.

    A session that was resumed has missed nothing at QoS 1, even if later messages were not retained.
    """
    replayed = {_digest(message.topic) for message in messages if message.retained}
    last = live.last_digests(db, twin.id, replayed) if replayed else {}
    unseen, digests = [], {}
    for message in messages:
        topic, digest = _digest(message.topic), _digest(message.topic, message.payload)
        if message.retained and topic in last and (last[topic] == digest or (resumed and message.packet_id)):
            continue
        last[topic] = digests[topic] = digest
        unseen.append(message)
    live.save_last_digests(db, twin.id, digests)
    return unseen


def _record(
    backend: Backend, db: Connection, twin: Twin, rules: Sequence[TopicRule], letters: Sequence[_Received]
) -> dict[int, str]:
    """Records all at once, or else each half. Returns, by position, why each of the rest was refused."""
    try:
        with db.begin_nested():
            _record_all(backend, db, twin, rules, letters)
        return {}
    except DATABASE_AWAY:
        raise
    except (Exception, PanicException) as error:
        if len(letters) == 1:
            return {0: _reason(error, letters[0])}
    half = len(letters) // 2
    refused = _record(backend, db, twin, rules, letters[:half])
    later = _record(backend, db, twin_by_id(db, twin.id), rules, letters[half:])
    return refused | {half + index: reason for index, reason in later.items()}


def _record_all(
    backend: Backend, db: Connection, twin: Twin, rules: Sequence[TopicRule], letters: Sequence[_Received]
) -> None:
    reports: dict[str, list[tuple[Any, datetime]]] = defaultdict(list)
    aliases = Aliases(db, twin)
    for letter in letters:
        require_within(backend.settings, "max_body_bytes", len(letter.payload), "bytes", "send less at once")
        for target, item, now in readings_of(rules, *letter):
            item = aliases.in_document(item)
            if target.check:
                target.check(backend, twin, item, now)
            reports[target.name].append((item, now))
    for name, items in reports.items():
        TARGETS[name].record(db, twin, items)


def _reason(error: BaseException, letter: _Received) -> str:
    if isinstance(error, InvalidInput):
        return str(error)[:2000].encode(errors="backslashreplace").decode().replace("\0", " ")
    _log.error("A message on %r could not be stored.", letter.topic, exc_info=error)
    return "Ordertwin could not store it; the bridge's log has the details"


def list_dead_letters(backend: Backend, twin_name: str, page: PageRequest) -> DeadLetterPage:
    with backend.engine.begin() as db:
        found = live.list_dead_letters(db, require_twin(db, twin_name).id, page.position, page.limit + 1)
    shown, cursor = page.cut(found, lambda letter: letter.id)
    return DeadLetterPage(dead_letters=[_view(letter) for letter in shown], next_cursor=cursor)


def _view(letter: StoredDeadLetter) -> DeadLetter:
    known: dict[str, Any] = {name: getattr(letter, name) for name in ("id", "topic", "reason", "received_at")}
    try:
        return DeadLetter(**known, payload=letter.payload.decode()[:_SHOWN], encoding="text")
    except UnicodeDecodeError:
        return DeadLetter(**known, payload=b64encode(letter.payload)[:_SHOWN].decode(), encoding="base64")


def retry_dead_letters(backend: Backend, twin_name: str) -> Retried:
    """Reprocesses each as of its first receipt, so an old status does not overrule a newer one."""
    recorded = remaining = position = 0
    while True:
        with backend.engine.begin() as db:
            twin = lock_twin(db, require_twin(db, twin_name).id)
            if not (stored := live.list_dead_letters(db, twin.id, position, _LETTERS_AT_ONCE)):
                return Retried(recorded=recorded, remaining=remaining)
            refused = _retry(backend, db, twin, stored)
            live.drop_dead_letters(db, twin.id, [letter.id for letter in stored if letter.id not in refused])
            for letter_id, reason in refused.items():
                live.change_reason(db, letter_id, reason)
        recorded, remaining = recorded + len(stored) - len(refused), remaining + len(refused)
        position = stored[-1].id


def _retry(
    backend: Backend, db: Connection, twin: Twin, stored: Sequence[StoredDeadLetter]
) -> dict[int, str]:
    rules = rules_of(db, twin.id)
    covered = [letter for letter in stored if any(rule.match(letter.topic) is not None for rule in rules)]
    letters = [_Received(letter.topic, letter.payload, letter.as_of) for letter in covered]
    refused = {
        covered[index].id: reason for index, reason in _record(backend, db, twin, rules, letters).items()
    }
    uncovered = {letter.id for letter in stored} - {letter.id for letter in covered}
    return refused | dict.fromkeys(uncovered, "no rule covers its topic any more")


def drop_dead_letters(backend: Backend, twin_name: str) -> Dropped:
    with backend.engine.begin() as db:
        return Dropped(dropped=live.drop_dead_letters(db, require_twin(db, twin_name).id))


def read_bridges(backend: Backend) -> Bridges:
    with backend.engine.begin() as db:
        return Bridges(bridges=[BridgeView(**vars(bridge)) for bridge in live.list_bridges(db)])
