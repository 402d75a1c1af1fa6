"""Stores a twin's MQTT topic rules, and parses messages with them."""

import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import ValidationError
from sqlalchemy import Connection

from app.core.errors import InvalidInput, unknown
from app.live.topics import TopicRule, TopicRules, contents_of, is_covered
from app.services.backend import Backend
from app.services.erasure.aliases import Aliases
from app.services.live.targets import TARGETS, Target
from app.services.twins.twins import require_twin
from app.store import live
from app.store.twins import feeds

_BRIDGE_TIMEOUT = 3
_STALE_AFTER = 3600


class Reading(NamedTuple):
    target: Target[Any]
    item: Any
    now: datetime
    """The twin's present when the message came."""


def put_rules(backend: Backend, twin_name: str, rules: TopicRules) -> TopicRules:
    check_rules(rules)
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        live.save_rules(db, twin.id, Aliases(db, twin).in_json(rules.model_dump_json()))
        if rules.rules:
            feeds.save_feed(db, twin.id, timedelta(seconds=rules.stale_after or _STALE_AFTER))
        else:
            feeds.drop_feed(db, twin.id)
    deadline = time.monotonic() + _BRIDGE_TIMEOUT
    while not _is_followed(backend, rules) and time.monotonic() < deadline:
        time.sleep(0.05)
    with backend.engine.begin() as db:
        update_feeds(db, {twin.id: rules.rules})
    return rules


def update_feeds(db: Connection, rules: Mapping[int, Sequence[TopicRule]]) -> None:
    """A twin's feed is up while a connected bridge is subscribed to all that its rules name."""
    granted = [
        topic for bridge in live.list_bridges(db) if bridge.connected for topic in bridge.subscriptions
    ]
    up = {twin_id for twin_id, own in rules.items() if all(is_covered(rule.filter, granted) for rule in own)}
    feeds.renew_feeds(db, up, live.BRIDGE_LEASE)
    feeds.expire_feeds(db, rules.keys() - up)


def _is_followed(backend: Backend, rules: TopicRules) -> bool:
    """A broker keeps nothing for a subscription still to come, so what is published next must find it."""
    with backend.engine.begin() as db:
        connected = [bridge for bridge in live.list_bridges(db) if bridge.connected]
    return all(is_covered(rule.filter, bridge.subscriptions) for bridge in connected for rule in rules.rules)


def read_rules(backend: Backend, twin_name: str) -> TopicRules:
    with backend.engine.begin() as db:
        document = live.rules_of(db, require_twin(db, twin_name).id)
    return TopicRules.model_validate_json(document) if document else TopicRules(rules=())


def rules_of(db: Connection, twin_id: int) -> tuple[TopicRule, ...]:
    document = live.rules_of(db, twin_id)
    return _parsed(document) if document else ()


def all_rules(db: Connection) -> dict[int, tuple[TopicRule, ...]]:
    return {twin_id: _parsed(document) for twin_id, document in live.all_rules(db).items()}


@lru_cache(maxsize=1024)
def _parsed(document: str) -> tuple[TopicRule, ...]:
    return TopicRules.model_validate_json(document).rules


def check_rules(rules: TopicRules) -> None:
    for index, rule in enumerate(rules.rules):
        try:
            possible = [_target(rule.target)] if rule.target else TARGETS.values()
            known = {name for target in possible for name in target.fields}
            for name in (*rule.captures.keys() - {"target"}, *rule.fields, *rule.values, *rule.defaults):
                if name not in known:
                    raise unknown("field", name, known)
        except InvalidInput as error:
            raise InvalidInput(f"rules[{index}]: {error}") from None


def _target(name: str) -> Target[Any]:
    if name not in TARGETS:
        raise unknown("target", name, TARGETS)
    return TARGETS[name]


def readings_of(rules: Sequence[TopicRule], topic: str, payload: bytes, now: datetime) -> Iterator[Reading]:
    """Parses a message by the matching rules. An empty payload only clears a retained message."""
    matches = [(rule, found) for rule in rules if (found := rule.match(topic)) is not None]
    for content in contents_of(payload) if matches and payload else ():
        for rule, found in matches:
            if rule.applies_to(content):
                target = _target(rule.target or found["target"])
                fields = rule.read(content, target.fields, target.bare, now) | found
                fields = {
                    name: value for name, value in rule.translated(fields).items() if name in target.fields
                }
                yield Reading(target, _validated(target, fields, now), now)


def _validated(target: Target[Any], fields: dict[str, Any], now: datetime) -> Any:
    if target.times and all(fields.get(name) is None for name in target.times):
        fields[target.times[-1]] = now
    try:
        return target.item.model_validate(fields)
    except ValidationError as error:
        faults = (
            ": ".join([*map(str, fault["loc"]), fault["msg"].removeprefix("Value error, ")])
            for fault in error.errors()[:5]
        )
        raise InvalidInput(f"it is no valid {target.name}: {'; '.join(faults)}") from None
