"""Keeps erased names out: data that brings one again gets the alias that its erasure gave.

Only a keyed hash of the name is stored, so each text that might be a name is hashed and looked up.
"""

import hmac
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product
from secrets import token_hex
from typing import Any, TypeVar, cast

import polars as pl
from pydantic import BaseModel, ValidationError
from sqlalchemy import Connection

from app.analysis.prediction.digest import with_digest_renewed
from app.core.errors import InvalidInput
from app.process.log import ORDER_SCHEMA, Log
from app.process.model import Model
from app.services.encryption import Keyring, UnreadableSecret
from app.services.erasure.redaction import Redaction, Role, is_header_of, parsed
from app.store import erased_names
from app.store.erased_names import ErasedName
from app.store.twins.twins import Twin

Value = TypeVar("Value", bound=BaseModel)

_PEOPLE: tuple[Role, ...] = ("customer", "agent")
_JSON_TEXT = r'"(?:[^"\\]|\\.)*"'
_JSON_MEMBER = rf"({_JSON_TEXT}): ?({_JSON_TEXT}|\d+)"
_INNER_NAMES = re.compile(r"""'([^']+)'|"([^"]+)"|(?<=/)([^/]+)|^([^/]+)/|^customer:(.+)""")
"""Where a sentence, a topic or an ERP's id has a name inside it."""


class Aliases:
    """A twin's erased names. Each method returns the very same value if it holds none of them.

    Lock the twin before writing the value, so that no erasure comes in between.
    """

    def __init__(self, db: Connection, twin: Twin) -> None:
        self._db, self._twin = db, twin
        self._erased = erased_names.names_by_digest(db, twin.id) if twin.erasures else {}

    def redaction_of(self, role: Role, name: str) -> Redaction | None:
        """That of the name's erasure, if there was one."""
        erased = self._erased and self._erased.get(self._digest(role, name))
        return Redaction(role, name, erased.alias, erased.attributes, erased.is_ambiguous) if erased else None

    def remember(self, redaction: Redaction) -> None:
        """Stores the hash of the redaction's name, with all else that it needs to be repeated."""
        erased_names.add_key(self._db, self._twin.id, self._keyring.encrypt(token_hex(32)))
        erased = ErasedName(redaction.alias, [*redaction.attributes], redaction.is_ambiguous)
        erased_names.save_name(self._db, self._twin.id, self._digest(redaction.role, redaction.name), erased)

    def in_row(self, table: str, row: Mapping[str, Any]) -> Mapping[str, Any]:
        """For the text columns of a row that is about to be stored."""
        if self._erased:
            for redaction in self._redactions(_texts_in([parsed(text) for text in row.values()])):
                row = redaction.row(table, row)
        return row

    def in_json(self, text: str) -> str:
        """For a request, a result or any other document."""
        return str(self.in_row("", {"document": text})["document"])

    def in_document(self, document: Value) -> Value:
        """A model keeps its predictor in use, since an alias is no edit."""
        if not self._erased:
            return document
        text = document.model_dump_json(round_trip=True, exclude_none=isinstance(document, Model))
        if (aliased := self.in_json(text)) == text:
            return document
        try:
            changed = document.model_validate_json(aliased)
        except ValidationError as error:
            fault = error.errors()[0]["msg"]
            raise InvalidInput(
                f"it is not valid with aliases in the place of erased names: {fault}"
            ) from None
        if isinstance(document, Model) and isinstance(changed, Model):
            return cast(Value, with_digest_renewed(document, changed))
        return changed

    def in_log(self, log: Log) -> Log:
        """A customer among the orders is also looked for in the events' attributes, and the reverse."""
        if not self._erased:
            return log
        redactions = self._redactions({*self._names_in(log.events), *self._names_in(log.orders)})
        for redaction in redactions:
            redaction.own_orders = _own_orders(redaction, log.events) | _own_orders(redaction, log.orders)
        events, orders = (_redacted(rows, redactions) for rows in (log.events, log.orders))
        return replace(log, events=events, orders=orders)

    def in_terms(self, rows: pl.DataFrame) -> pl.DataFrame:
        """For rows of orders, which may have further columns."""
        return (
            rows.with_columns(self.in_log(Log(orders=rows.select(*ORDER_SCHEMA))).orders)
            if self._erased
            else rows
        )

    def _redactions(self, texts: Iterable[str]) -> list[Redaction]:
        found = (self.redaction_of(role, text) for text in sorted(set(texts)) for role in _PEOPLE)
        return [redaction for redaction in found if redaction]

    def _names_in(self, rows: pl.DataFrame) -> Iterator[str]:
        """Of the attributes, only those that hold names are read, as a log may have millions of values."""
        for role in {*_PEOPLE} & {*rows.columns}:
            yield from rows[role].drop_nulls().unique()
        named = {name for erased in self._erased.values() for name in erased.attributes}
        for column in {"attributes", "lines"} & {*rows.columns}:
            members = rows[column].drop_nulls().unique().str.extract_all(_JSON_MEMBER).explode().drop_nulls()
            pairs = members.unique().str.extract_groups(_JSON_MEMBER).struct.unnest()
            for (key,), own in pairs.group_by("1"):
                if (name := json.loads(key)) in named or any(is_header_of(role, name) for role in _PEOPLE):
                    yield from (str(json.loads(value)) for value in own["2"])

    def _digest(self, role: Role, name: str) -> bytes:
        return hmac.digest(self._key, f"{role} {name}".encode(errors="backslashreplace"), "sha256")

    @cached_property
    def _keyring(self) -> Keyring:
        return Keyring(self._db.get_execution_options()["settings"])

    @cached_property
    def _key(self) -> bytes:
        with suppress(UnreadableSecret):
            return self._keyring.decrypt(erased_names.find_key(self._db, self._twin.id) or "", "it").encode()
        raise UnreadableSecret(
            "the twin cannot tell erased names from others, as this installation lacks the key to their "
            "hashes; have the operator add that key, as `ordertwin secrets status` explains, or let erased "
            f"names in again with DELETE /v1/twins/{self._twin.name}/erasures"
        )


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from value
        value = [*value.values()]
    if isinstance(value, list):
        for member in value:
            yield from _texts_in(member)
    elif isinstance(value, str | int):
        yield str(value)
        yield from ("".join(parts) for parts in _INNER_NAMES.findall(str(value)))


def _own_orders(redaction: Redaction, rows: pl.DataFrame) -> set[str]:
    if redaction.role not in rows.columns:
        return set()
    return set(rows.filter(pl.col(redaction.role) == redaction.name)["order_id"])


def _redacted(rows: pl.DataFrame, redactions: list[Redaction]) -> pl.DataFrame:
    for role in {*_PEOPLE} & {*rows.columns}:
        rows = rows.with_columns(
            pl.col(role).replace({r.name: r.alias for r in redactions if r.role == role})
        )
    for column, redaction in product({"attributes", "lines"} & {*rows.columns}, redactions):
        places = rows[column].str.contains(redaction.plain_part, literal=True).arg_true()
        texts = [
            redaction.row("", row)[column] for row in rows["order_id", column][places].iter_rows(named=True)
        ]
        rows = rows.with_columns(rows[column].clone().scatter(places, texts)) if texts else rows
    return rows
