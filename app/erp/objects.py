"""An ERP's objects and events, in the shape that OCEL 2.0 gives them."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Literal, Self

from pydantic import Field

from app.core.fields import Document

FLOW = ("inquiry", "quotation", "order", "delivery", "invoice", "payment")
"""The documents of a sale, each of which follows from the one before."""
RESOURCE = "org:resource"
_AMOUNTS = {"price", "old_price", "quantity", "max_quantity", "amount", "open_amount"}


class Relationship(Document):
    object_id: str = Field(alias="objectId")
    qualifier: str
    """The type of that object."""


class Attribute(Document):
    name: str
    value: str


class Change(Attribute):
    time: datetime


class ErpObject(Document):
    id: str
    type: str
    attributes: tuple[Change, ...] = ()
    """Every value that each attribute has had, the oldest first."""
    relationships: tuple[Relationship, ...] = ()

    def get(self, name: str) -> str | None:
        return next((change.value for change in reversed(self.attributes) if change.name == name), None)

    def related(self, kind: str) -> list[str]:
        return [link.object_id for link in self.relationships if link.qualifier == kind]

    def changed(self, time: datetime, **values: object) -> Self:
        changes = (Change(name=name, value=text, time=time) for name, text in _texts(values))
        return self.model_copy(update={"attributes": (*self.attributes, *changes)})

    def linked(self, *others: "ErpObject") -> Self:
        return self.model_copy(update={"relationships": (*self.relationships, *_links(others))})


class ErpEvent(Document):
    id: str
    type: str
    """The transaction."""
    time: datetime
    attributes: tuple[Attribute, ...]
    relationships: tuple[Relationship, ...]

    @classmethod
    def of(
        cls, id: str, kind: str, time: datetime, values: Mapping[str, object], objects: Iterable[ErpObject]
    ) -> Self:
        attributes = tuple(Attribute(name=name, value=text) for name, text in _texts(values))
        return cls(id=id, type=kind, time=time, attributes=attributes, relationships=_links(objects))

    def get(self, name: str) -> str | None:
        return next((attribute.value for attribute in self.attributes if attribute.name == name), None)

    def related(self, kind: str) -> list[str]:
        return [link.object_id for link in self.relationships if link.qualifier == kind]


class AttributeType(Document):
    name: str
    type: Literal["string", "float", "time"]


class DeclaredType(Document):
    name: str
    attributes: list[AttributeType]


class Ocel(Document):
    """An OCEL 2.0 log in its JSON form."""

    object_types: list[DeclaredType] = Field(alias="objectTypes")
    event_types: list[DeclaredType] = Field(alias="eventTypes")
    objects: list[ErpObject]
    events: list[ErpEvent]

    @classmethod
    def of(cls, objects: list[ErpObject], events: list[ErpEvent]) -> Self:
        by_time = sorted(events, key=lambda event: event.time)
        return cls(object_types=_types(objects), event_types=_types(events), objects=objects, events=by_time)


def _texts(values: Mapping[str, object]) -> Iterable[tuple[str, str]]:
    for name, value in values.items():
        if value is not None:
            yield name, value.isoformat() if isinstance(value, datetime) else str(value)


def _links(objects: Iterable[ErpObject]) -> tuple[Relationship, ...]:
    kinds = {thing.id: thing.type for thing in objects}
    return tuple(Relationship(object_id=name, qualifier=kind) for name, kind in kinds.items())


def _types(entries: Iterable[ErpObject | ErpEvent]) -> list[DeclaredType]:
    names: dict[str, set[str]] = {}
    for entry in entries:
        names.setdefault(entry.type, set()).update(attribute.name for attribute in entry.attributes)
    return [
        DeclaredType(name=kind, attributes=[_typed(name) for name in sorted(names[kind])])
        for kind in sorted(names)
    ]


def _typed(name: str) -> AttributeType:
    if name in _AMOUNTS:
        return AttributeType(name=name, type="float")
    return AttributeType(name=name, type="time" if name.endswith("_at") else "string")
