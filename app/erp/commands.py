"""The commands that a simulation sends to an ERP, and their mappings to its transactions and parameters."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from app.core.fields import Document, Instant, Name

HEADER = ("activity", "resource", "timestamp")
T = TypeVar("T")


def casefolded(name: str) -> str:
    """Names are compared without regard to case: `orderid` is `orderId`."""
    return name.strip().casefold()


def split_list(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(",")] if text.strip() else []


def _as_text(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value.strip() if isinstance(value, str) else value
    if any(not isinstance(entry, str | int | float) or "," in str(entry) for entry in value):
        raise ValueError("a list holds numbers and texts without commas")
    return ",".join(map(str, value))


def _not_in_header(name: str) -> str:
    if casefolded(name) in HEADER:
        raise ValueError(f"{name!r} is a field of every command, so no value can have that name")
    return name


def each_name_once(entries: Mapping[str, T]) -> Mapping[str, T]:
    seen: dict[str, str] = {}
    for name in entries:
        if seen.setdefault(casefolded(name), name) != name:
            raise ValueError(f"{seen[casefolded(name)]!r} and {name!r} are the same name; keep one")
    return entries


ParameterName = Annotated[
    str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_.-]*$", max_length=100), AfterValidator(_not_in_header)
]
Value = Annotated[
    str,
    Field(max_length=10_000, pattern=r"^[^\x00]*$"),
    BeforeValidator(_as_text, json_schema_input_type=str | float | list[str | float]),
]


class Command(Document):
    """Who does what, when, and with which values."""

    activity: Name
    resource: Name | None = None
    timestamp: Instant
    values: Annotated[dict[ParameterName, Value], AfterValidator(each_name_once)] = Field(
        default_factory=dict
    )
    """Ids of objects, and what is assigned to them. A list is kept as text with commas."""


class Mappings(Document):
    activities: Annotated[dict[Name, tuple[Name, ...]], AfterValidator(each_name_once)]
    """The transactions of each activity, in order. None means that the ERP does not see the activity."""
    parameters: Annotated[dict[Name, Name | None], AfterValidator(each_name_once)]
    """The ERP's name for each value. Null means that the ERP does not get it."""

    @field_validator("activities", mode="before")
    @classmethod
    def _one_transaction_needs_no_list(cls, activities: Any) -> Any:
        if not isinstance(activities, dict):
            return activities
        return {name: (to,) if isinstance(to, str) else to or () for name, to in activities.items()}
