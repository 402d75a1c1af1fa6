"""Replaces one name by an alias in stored text and JSON, and leaves the documents valid."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from app.core.fields import Document

Role = Literal["customer", "agent", "order"]

_FIELDS_OF = {
    "customer": re.compile("customer|client|party|kunde", re.IGNORECASE),
    "agent": re.compile("agent|resource|taken_from", re.IGNORECASE),
    "order": re.compile("order|^promises$"),
}
_PERSONAL_TERMS = ("customer", "attributes", "lines")


def schema_words() -> set[str]:
    """The field names and fixed values of all documents whose modules are loaded."""

    def literals(annotation: Any) -> Iterator[str]:
        for argument in get_args(annotation):
            yield from [str(argument)] if get_origin(annotation) is Literal else literals(argument)

    def words(document: type[BaseModel]) -> Iterator[str]:
        for name, field in document.model_fields.items():
            yield from (field.alias or name, *literals(field.annotation))
        for subclass in document.__subclasses__():
            yield from words(subclass)

    return {part for word in words(Document) for part in (word, *re.split("[-_]", word))}


class Redaction:
    """A distinctive name is replaced wherever it stands as a word, except inside the longer names to `keep`.

    One that could be anything else, such as `7` or `start`, is replaced only in the fields for its role, and
    where a message quotes it.
    """

    def __init__(self, role: Role, name: str, alias: str, *, keep: Collection[str]) -> None:
        self._role, self._name, self._alias = role, name, alias
        self._words = schema_words()
        has_letters = len(name) > 1 and any(letter.isalpha() for letter in name)
        self.is_distinctive = has_letters and name not in self._words and name not in keep
        spellings = {name, json.dumps(name)[1:-1], repr(name)[1:-1]}
        either = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
        word = rf"(?<![^\W_])(?P<name>{either})(?![^\W_])"
        longer = sorted((other for other in keep if other != name), key=len, reverse=True)
        self._pattern = re.compile(
            "|".join([*(rf"(?<!\w){re.escape(other)}(?!\w)" for other in longer), word])
            if self.is_distinctive
            else rf"(?<={role} ')(?P<name>{either})(?=')|(?P<subject>(?<= of {role} )(?:{either})$)"
        )

    def text(self, field: str, text: str) -> str:
        """`text`, which may be JSON, as the value of `field`. It is the same string if the name is absent."""
        if text.lstrip("\ufeff \t\r\n").startswith(("{", "[")) and text != self._name:
            with suppress(ValueError, RecursionError):
                before = json.loads(text.lstrip("\ufeff"))
                after = self._value(field, before, self._is_for_role(field))
                return text if after == before else json.dumps(after, separators=(",", ":"))
        return self._string(text, self._is_for_role(field))

    def _is_for_role(self, field: str) -> bool:
        return bool(_FIELDS_OF[self._role].search(field))

    def _string(self, text: str, is_for_role: bool) -> str:
        if is_for_role and text == self._name:
            return self._alias
        return self._pattern.sub(lambda found: self._alias if found.lastgroup else found[0], text)

    def _value(self, field: str, value: Any, is_for_role: bool) -> Any:
        if isinstance(value, str):
            return value if field == "timezone" else self._string(value, is_for_role)
        if isinstance(value, list):
            return [self._value(field, member, is_for_role) for member in value]
        if isinstance(value, dict):
            return self._object(value, is_for_role)
        is_id = field in (self._role, f"{self._role}_id") and str(value) == self._name
        return self._alias if is_id else value

    def _object(self, members: dict[str, Any], is_for_role: bool) -> dict[str, Any]:
        if is_for_role and members.get("id") == self._name:
            members = {key: value for key, value in members.items() if key not in _PERSONAL_TERMS}
            members |= {"name": self._alias} if members.get("name") else {}
        return {
            self._key(key, is_for_role): self._value(
                key, value, self._is_for_role(key) or (is_for_role and key in ("id", "name"))
            )
            for key, value in members.items()
        }

    def _key(self, key: str, is_for_role: bool) -> str:
        return key if key in self._words else self._string(key, is_for_role)
