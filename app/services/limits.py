"""Enforces the operator's limits on the request fields that declare a `Limit`."""

from collections.abc import Iterator
from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

from app.core.limits import REPLICATIONS, Limit
from app.services.problems import OverLimit
from app.settings import Settings


def past_limit(settings: Settings, setting: str, fact: str, remedy: str) -> str:
    limit = getattr(settings, setting)
    return f"{fact}, and the limit is {limit:,}; {remedy}, or raise ORDERTWIN_{setting.upper()}"


def require_within(settings: Settings, setting: str, amount: float, what: str, remedy: str) -> None:
    if amount > getattr(settings, setting):
        raise OverLimit(past_limit(settings, setting, f"that is {amount:,.12g} {what}", remedy))


def enforce(settings: Settings, limit: Limit, amount: float) -> None:
    require_within(settings, limit.setting, amount / limit.per, limit.unit, limit.remedy)


def limit_lists(settings: Settings, annotation: Any, body: object) -> None:
    """For parsed JSON, before the cost of validating it. It looks into objects, but not into lists."""
    if not isinstance(body, dict):
        return
    for document in (part for part in _within(annotation) if _is_document(part)):
        for name, field in document.model_fields.items():
            member = body.get(field.alias or name)
            if isinstance(member, list) and (limit := _limits(document).get(name)):
                enforce(settings, limit, len(member))
            if _limits(document).get(name) is REPLICATIONS and isinstance(member, int) and member < 2**1000:
                enforce(settings, REPLICATIONS, member)  # or the field's ceiling would speak first
            limit_lists(settings, field.annotation, member)


def limit_effort(settings: Settings, request: BaseModel) -> None:
    """For a validated request, with its defaults and all that it nests."""
    for part in _parts(request):
        for name, limit in _limits(type(part)).items():
            if value := getattr(part, name):
                factor = (limit.times and getattr(part, limit.times, None)) or 1
                enforce(settings, limit, factor * (value if isinstance(value, int | float) else len(value)))


@cache
def _limits(document: type[BaseModel]) -> dict[str, Limit]:
    """By field. Those that stand alone come first, so that a refusal names the simplest cause."""
    marks = (
        (name, mark)
        for name, field in document.model_fields.items()
        for mark in (*field.metadata, *_within(field.annotation))
        if isinstance(mark, Limit)
    )
    return dict(sorted(marks, key=lambda pair: pair[1].times is not None))


def _within(annotation: Any) -> Iterator[Any]:
    """A type, the members of its unions, and their `Annotated` metadata."""
    yield annotation
    if get_origin(annotation) in (Annotated, Union, UnionType):
        for argument in get_args(annotation):
            yield from _within(argument)


def _is_document(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _parts(value: Any) -> Iterator[BaseModel]:
    if isinstance(value, BaseModel):
        yield value
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _parts(member)
