"""Puts an alias in one name's place, in the fields of stored rows and documents that mean that name.

A field's name tells what it holds, in every table and document. The same text elsewhere is something else:
a product, a month, another order's id.
"""

import calendar
import json
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Literal

from app.formats.tables.sheet import header_words

Role = Literal["customer", "agent", "order"]

_NAMES = {
    "customer": {"customer", "customers"},
    "agent": {"agent", "agents", "resource", "taken_from", "hand_over_to", "teams"},
    "order": {"order_id", "order", "orders", "first_orders"},
}
"""These hold a name, a list of names, or objects whose `id` and `name` are such."""
_KEYED_BY = {
    "customer": {"customers"},
    "agent": {"agents", "availability", "teams", "settings", "factors"},
    "order": {"promises", "reserves"},
}
_ATTRIBUTE_MAPS = {"attributes", "labels", "values", "parameters", "defaults"}
"""Their keys are the user's words. `labels` has a predictor's features."""
_OF_ONE_ATTRIBUTE = {"value", "values", "factors", "families", "changeovers"}
_SENTENCES = {
    *("warnings", "doubts", "notes", "conclusion", "verdict", "summary", "sentence", "stage"),
    *("detail", "message", "reason", "error", "idempotency_key", "cmd", "topic", "payload"),
    *("scenario", "winner", "scenarios.name", "baseline.name", "remedies.name"),
}
_HEADERS = {"columns", "fields", "later_columns"}
"""Maps from a role to the header that has it."""
_OTHER_TERMS = {"product", "class", "segment", "activity", "task", "status", "order_id", "customer", "agent"}
"""In a message of unknown form, these still tell what they hold."""
_JSON_COLUMNS = {
    *("document", "attributes", "lines", "request", "result", "error"),
    *("definition", "schedule", "data", "outcome", "payload"),
}

_HEADER_OF = {
    "customer": "customer|client|cliente|kunde|kunden?(name|nummer|nr)|kunnr|klant|buyer|party"
    "|(sold|ship|bill) to( party)?",
    "agent": r"agent|resource|user|username|operator|employee|clerk|worker|bearbeiter|ernam|usnam|\w+ed by",
    "order": "order",
}
_FEATURE_PREFIX = re.compile(r"^((lines\.)?attributes|event|step)\.")
_SHORTEST_CODE = 5
"""A shorter number may well be a quantity or a year."""
_DATE_WORDS = {*calendar.month_name, *calendar.month_abbr, *calendar.day_name, *calendar.day_abbr}


@lru_cache(maxsize=4096)
def is_header_of(role: Role, attribute: str) -> bool:
    """Whether an attribute's own name says that it holds one of this role: `Customer No`, `packed_by`."""
    pattern = rf"((case|org) )?({_HEADER_OF[role]})( ?(name|id|no|nr|number|code))?"
    return re.fullmatch(pattern, header_words(attribute)) is not None


@dataclass
class Findings:
    """Where a redaction has met its name."""

    is_held: bool = False
    """Some field means it."""
    elsewhere: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """By field, the texts that are or contain the name, and mean something else."""
    attributes: defaultdict[str, set[bool]] = field(default_factory=lambda: defaultdict(set))
    """For other attributes that have it, whether that was on the person's own orders, on others, or both."""


@dataclass
class Redaction:
    """Each method returns its value with the alias, and adds what it has met to `findings`."""

    role: Role
    name: str
    alias: str
    attributes: Collection[str] = ()
    """Those that hold the name, though their own names do not say so."""
    is_ambiguous: bool = False
    """The text means something else too, so a sentence loses it only after the role: `agent 'May'`."""
    longer_names: Collection[str] = ()
    """They contain it, and stay whole in sentences."""
    own_orders: Collection[str] = ()
    findings: Findings = field(default_factory=Findings)

    @property
    def plain_part(self) -> str:
        """What every text with the name contains: no escaping touches a run of ASCII letters and digits."""
        return max(re.findall("[A-Za-z1-9][A-Za-z0-9]*", self.name), key=len, default="")

    def informed(self) -> "Redaction":
        """The redaction to store, once this one has been over all of a twin's rows.

        An attribute holds the person's name if it has it on their own orders alone.
        """
        found = self.findings
        others = set[str]().union(*found.elsewhere.values())
        own = {name for name, owners in found.attributes.items() if owners == {True}}
        is_foreign = any(False in owners for owners in found.attributes.values())
        is_figure = len(self.name) < _SHORTEST_CODE and not any(map(str.isalpha, self.name))
        has_namesake = self.name in others or self.name in _DATE_WORDS or is_figure
        attributes = sorted({*self.attributes, *(() if has_namesake else own)})
        longer = others - {self.name}
        return Redaction(self.role, self.name, self.alias, attributes, has_namesake or is_foreign, longer)

    def row(self, table: str, row: Mapping[str, Any]) -> dict[str, Any]:
        """A column that does not change keeps its very text."""
        before = {name: parsed(text) if name in _JSON_COLUMNS else text for name, text in row.items()}
        after = self._object(table, before, is_own=False, is_raw=table == "dead_letters")
        return {
            name: text if after[name] == before[name] else _as_text(after[name]) for name, text in row.items()
        }

    def _object(self, place: str, members: dict[str, Any], is_own: bool, is_raw: bool) -> dict[str, Any]:
        is_entry = place in _NAMES[self.role]
        order = members.get("order_id") or (members.get("id") if place in _NAMES["order"] else None)
        is_own = is_own or members.get(self.role) in (self.name, self.alias) or str(order) in self.own_orders
        if self.role == "order" and order == self.name:
            members = members | _without_details(members)
        # An effect, a ranking, a setup and an ERP's attribute say in one member what the others are about.
        about = members.get("attribute") or (members.get("name") if place == "attributes" else None)

        def member(key: str, value: Any) -> Any:
            if isinstance(about, str):
                return self._attribute(about, value, None) if key in _OF_ONE_ATTRIBUTE else value
            if is_entry and key in ("id", "name"):
                return self._name(value)
            if key in _ATTRIBUTE_MAPS and isinstance(value, dict):
                is_of_order = key == "attributes" and place not in ("when", "arrivals")
                return self._attributes(value, is_own if is_of_order else None)
            if key in _KEYED_BY[self.role] and isinstance(value, dict):
                return {self._name(name): each for name, each in value.items()}
            is_code = key == "reason" and "p90_at" in members  # in the feed of dates, it is no sentence
            return value if key in _HEADERS or is_code else self._value(place, key, value, is_own, is_raw)

        return {key: member(key, value) for key, value in members.items()}

    def _value(self, place: str, key: str, value: Any, is_own: bool, is_raw: bool) -> Any:
        if isinstance(value, list):
            return [self._value(place, key, each, is_own, is_raw) for each in value]
        if isinstance(value, dict):
            if self.name in value:
                self._note(key, self.name)
            if key == "examples":
                return self._attributes(value, None)
            return self._object(key, value, is_own, is_raw)
        if key in _NAMES[self.role] and (is_raw or isinstance(value, str)):  # `orders` may be a count
            return self._name(value)
        if not isinstance(value, str) or not self._word.search(value):
            return value
        if key in _SENTENCES or f"{place}.{key}" in _SENTENCES or (is_raw and key not in _OTHER_TERMS):
            return self._sentence(value)
        if key in ("subject", "id", "objectId") and (found := self._key_of_row.fullmatch(value)):
            return found[1] + self._name(self.name)
        self._note(key, value)
        return value

    def _name(self, value: Any) -> Any:
        """Of a field that holds names of this role."""
        if isinstance(value, str | int) and str(value) == self.name:
            self.findings.is_held = True
            return self.alias
        if isinstance(value, str) and self._word.search(value):
            self._note(self.role, value)
        return value

    def _attributes(self, values: dict[str, Any], is_own: bool | None) -> dict[str, Any]:
        return {name: self._attribute(name, value, is_own) for name, value in values.items()}

    def _attribute(self, feature: str, value: Any, is_own: bool | None) -> Any:
        """`is_own` is None where the value belongs to no order, as in a model."""
        name = _FEATURE_PREFIX.sub("", feature)
        if isinstance(value, list):
            return [self._attribute(feature, each, is_own) for each in value]
        if isinstance(value, dict):  # weights or factors by value, or a topic rule's translations
            return {
                self._attribute(feature, key, is_own): (
                    self._attribute(feature, each, is_own) if isinstance(each, str) else each
                )
                for key, each in value.items()
            }
        holds_name = name in self.attributes or is_header_of(self.role, name)
        # A predictor drops the leading zeros of its labels.
        is_label = is_own is None and self.name.isdecimal() and value == self.name.lstrip("0")
        if holds_name and (is_label or str(value) == self.name):
            return self._name(self.name)
        if not (isinstance(value, str | int) and self._word.search(str(value))):
            return value
        # A note on a customer's own order is about them. An agent works on other people's orders.
        is_own_note = bool(is_own) and self.role == "customer"
        if holds_name and is_own_note:
            return self._word.sub(self.alias, str(value))
        is_evidence = is_own is not None and (str(value) == self.name or is_own_note)
        self.findings.attributes[name].update([bool(is_own)] if is_evidence else [])
        return value

    def _sentence(self, text: str) -> str:
        def replaced(found: re.Match[str]) -> str:
            self.findings.is_held |= found.lastgroup == "named"
            return f"{found['role'] or ''}{self.alias}" if found.lastgroup else found[0]

        if text == self.name and not self.is_ambiguous:
            return self.alias
        text = self._in_sentence.sub(replaced, text)
        if self._word.search(text):
            self.findings.elsewhere.setdefault("message", set())
        return text

    def _note(self, place: str, text: str) -> None:
        self.findings.elsewhere[place].add(text)

    @cached_property
    def _spelled(self) -> str:
        """As it is, and as a message or JSON escapes it."""
        spellings = {self.name, json.dumps(self.name)[1:-1], repr(self.name)[1:-1]}
        return "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))

    @cached_property
    def _word(self) -> re.Pattern[str]:
        return re.compile(rf"(?<![^\W_])(?:{self._spelled})(?![^\W_])")

    @cached_property
    def _key_of_row(self) -> re.Pattern[str]:
        """A condition's subject, and the id of a customer in the built-in ERP."""
        before = {"agent": r"\w+ of agent ", "customer": "customer:"}.get(self.role, "(?!)")
        return re.compile(f"({before}){re.escape(self.name)}")

    @cached_property
    def _in_sentence(self) -> re.Pattern[str]:
        """Sentences quote customers and orders, so a bare `Stock` is just a word. Agents stand bare too."""
        name = f"(?:{self._spelled})"
        roles = "|".join(map(re.escape, [self.role, *self.attributes]))
        named = rf"(?P<role>(?i:{roles})\w*(?: |=|\": ?)?['\">(])(?P<named>{name})(?=['\"<)])"
        is_word = self.name.isalpha() and (self.role != "agent" or len(self.name) < 3)
        free = rf"(?<=['\"/(]){name}(?=['\"/)]|$)" if is_word else self._word.pattern
        longer = (rf"(?<!\w){re.escape(n)}(?!\w)" for n in sorted(self.longer_names, key=len, reverse=True))
        return re.compile(named if self.is_ambiguous else "|".join([named, *longer, f"(?P<free>{free})"]))


def _without_details(order: dict[str, Any]) -> dict[str, Any]:
    """What an erased order's entry in a request or a result says of its buyer."""
    emptied = {
        name: type(order[name])()
        for name in ("attributes", "lines")
        if isinstance(order.get(name), dict | list)
    }
    return emptied | ({"customer": None} if "customer" in order else {})


def parsed(text: str | None) -> Any:
    """The object or list that the text holds as JSON, or else the text."""
    if text and (bare := text.lstrip("\ufeff \t\r\n")).startswith(("{", "[")):
        try:
            return json.loads(bare)
        except (ValueError, RecursionError):
            pass
    return text


def _as_text(value: Any) -> Any:
    if not isinstance(value, dict | list):
        return value
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace").decode()  # a message may hold half of a surrogate pair
