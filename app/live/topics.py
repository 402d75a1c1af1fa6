"""Topic rules: which MQTT messages to take, and how their topics and payloads map to fields."""

import json
import re
from collections.abc import Collection, Iterable
from datetime import datetime
from functools import cached_property
from itertools import combinations, zip_longest
from typing import Annotated, Any, Self
from uuid import uuid4

from pydantic import Field, JsonValue, WithJsonSchema, model_validator

from app.core.errors import InvalidInput
from app.core.fields import Document, Name, Seconds

_CAPTURE = re.compile(r"\{(\w+)\}")
_MISSING: Any = object()
# One schema for requests and answers, or OpenAPI would split `TopicRules` into two with other names.
_Silence = Annotated[
    Seconds, Field(gt=0), WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}]})
]


class TopicRule(Document):
    topic: Name
    """An MQTT filter. A level written `{agent}` matches like `+`, and fills the field of that name."""
    target: Name | None = None
    """What a message reports. It may be left to a `{target}` level."""
    when: dict[Name, JsonValue] = Field(default_factory=dict)
    """The rule applies only to payloads with these values at these paths."""
    fields: dict[Name, Name] = Field(default_factory=dict)
    """The path of each field that the payload calls something else: `data.state`, or `$` for all of it."""
    values: dict[Name, dict[str, JsonValue]] = Field(default_factory=dict)
    """For each field, what the sender's words and codes mean, such as `{"status": {"0": "down"}}`."""
    defaults: dict[Name, JsonValue] = Field(default_factory=dict)
    """For fields that a message lacks. `$now` is the moment that it arrives, `$new` a made-up id."""

    @model_validator(mode="after")
    def _is_a_filter(self) -> Self:
        if not self.topic.isprintable():
            raise ValueError("a topic cannot hold control characters")
        *inner, last = self.filter.split("/")
        for level in (*inner, last):
            if level not in ("+", "#") and set(level) & set("+#{}"):
                raise ValueError(
                    f"in the topic, +, # or a {{field}} must fill a whole level, unlike {level!r}"
                )
        if "#" in inner:
            raise ValueError("in the topic, # can only be the last level")
        if self.topic.startswith("$share/"):
            raise ValueError("a shared subscription would hide some messages from the twin; name the topic")
        if (self.target is None) != ("target" in self.captures):
            raise ValueError("give either `target` or a {target} level in the topic")
        return self

    @cached_property
    def filter(self) -> str:
        return "/".join("+" if _CAPTURE.fullmatch(level) else level for level in self.topic.split("/"))

    @cached_property
    def captures(self) -> dict[str, int]:
        """The level at which each field stands."""
        matches = map(_CAPTURE.fullmatch, self.topic.split("/"))
        return {match[1]: level for level, match in enumerate(matches) if match}

    def match(self, topic: str) -> dict[str, str] | None:
        """The fields in a topic that this rule covers."""
        if not _overlap(self.filter, topic):
            return None
        levels = topic.split("/")
        return {name: levels[level] for name, level in self.captures.items()}

    def applies_to(self, content: Any) -> bool:
        return all(_text(_at(content, path)) == _text(value) for path, value in self.when.items())

    def read(self, content: Any, names: Collection[str], bare: str | None, now: datetime) -> dict[str, Any]:
        """The fields among `names`. A payload that is no object is the value of the field `bare`."""
        if isinstance(content, dict):
            found = {name: content[name] for name in names if name in content and name not in self.fields}
        elif "$" in self.fields.values() or "$new" in self.defaults.values():
            found = {}
        elif bare:
            found = {bare: content}
        else:
            raise InvalidInput("the payload is no JSON object; send one, or give a field the path `$`")
        found |= {name: v for name, path in self.fields.items() if (v := _at(content, path)) is not _MISSING}
        special = {"$now": now, "$new": uuid4().hex[:16]} if self.defaults else {}
        return {name: special.get(_text(value), value) for name, value in self.defaults.items()} | found

    def translated(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {
            name: words.get(_text(fields[name]), fields[name])
            for name, words in self.values.items()
            if name in fields
        }


class TopicRules(Document):
    rules: Annotated[tuple[TopicRule, ...], Field(max_length=1000)]
    """Every rule that matches a message applies to it."""
    stale_after: _Silence | None = Field(default=None, exclude_if=lambda seconds: seconds is None)
    """Answers warn once no message has been stored for this long. By default an hour."""


def contents_of(payload: bytes) -> list[Any]:
    """Parses a payload as JSON, or else as text. A JSON list counts as one message for each entry."""
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise InvalidInput("the payload is not UTF-8 text") from None
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith(("{", "[")):
            raise InvalidInput(f"the payload is not valid JSON ({error})") from None
        return [text]
    if isinstance(content, int | float) and not isinstance(content, bool):
        return [text]  # as written, since an id such as 1.10 is no number
    return content if isinstance(content, list) else [content]


def _at(content: Any, path: str) -> Any:
    if isinstance(content, dict) and path in content:
        return content[path]
    for step in () if path == "$" else path.removeprefix("$.").split("."):
        if isinstance(content, list) and step.isdecimal() and int(step) < len(content):
            content = content[int(step)]
        elif isinstance(content, dict) and step in content:
            content = content[step]
        else:
            return _MISSING
    return content


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=repr)


def covering(filters: Iterable[str]) -> set[str]:
    """Filters for the same topics or more, of which no two overlap: brokers may send a copy for each."""
    cover = set(filters)
    while pair := next((pair for pair in combinations(sorted(cover), 2) if _overlap(*pair)), None):
        cover = cover - set(pair) | {_joined(*pair)}
    return cover


def is_covered(topic_filter: str, subscriptions: Iterable[str]) -> bool:
    return any(_overlap(one, topic_filter) and _joined(one, topic_filter) == one for one in subscriptions)


def _overlap(first: str, second: str) -> bool:
    if first.startswith("$") != second.startswith("$"):
        return False  # no wildcard at the first level matches a broker's own topics
    for ours, theirs in zip_longest(first.split("/"), second.split("/")):
        if "#" in (ours, theirs):
            return True
        if ours is None or theirs is None or (ours != theirs and "+" not in (ours, theirs)):
            return False
    return True


def _joined(first: str, second: str) -> str:
    levels: list[str] = []
    for ours, theirs in zip_longest(first.split("/"), second.split("/")):
        if "#" in (ours, theirs):
            return "/".join([*levels, "#"])
        levels.append(ours if ours == theirs else "+")
    return "/".join(levels)
