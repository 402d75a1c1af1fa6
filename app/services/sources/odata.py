"""Reads the tables of an `odata` source, in version 2 or 4: page by page, with expansions as rows."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from app.core.errors import unknown
from app.services.sources.documents import EntitySet
from app.services.sources.odata_service import ODataService
from app.services.sources.tables import Budget, SourceFailed, text_frame, write_table

Row = dict[str, object]
"""By the path of each property, such as `Items/Material`."""

_ROWS_AT_ONCE = 10_000
_DATE = re.compile(r"/Date\((-?\d{1,15})([+-]\d{1,4})?\)/")
_TIME_OF_DAY = re.compile(r"PT([01]\d|2[0-3])H(\d\d)M(\d\d)S")


def read_entities(
    service: ODataService, table: str | tuple[EntitySet, ...], budget: Budget, path: Path
) -> Path | None:
    """Writes the rows of each entity set, one below the other. None if there are none."""
    parts = [EntitySet(path=table)] if isinstance(table, str) else table
    return write_table((_frame(service, part, budget) for part in parts), path)


def _frame(service: ODataService, part: EntitySet, budget: Budget) -> pl.DataFrame:
    url, batches = service.address(part.path), []
    rows = (row for page, entity in _entities(service, url) for row in _rows(service, page, entity))
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        paths = dict.fromkeys(path for row in batch for path in row)
        batches.append(text_frame({path: [row.get(path) for row in batch] for path in paths}, budget))
    if not batches:
        return pl.DataFrame()
    found = {column.name: column for column in pl.concat(batches, how="diagonal")}
    for path in part.columns.values():
        if path not in found:
            # An expansion that is empty throughout does not show its properties.
            empty = next((c for name, c in found.items() if path.startswith(f"{name}/")), None)
            if empty is None or any(name.startswith(f"{empty.name}/") for name in found):
                raise unknown(f"property of {part.path.partition('?')[0]}", path, found)
            found[path] = empty
    return pl.DataFrame({header: found[path] for header, path in (part.columns or _headers(found)).items()})


def _headers(found: dict[str, pl.Series]) -> dict[str, str]:
    """A property goes by its own name, unless another has that too. Then the outer one keeps it."""
    paths = [path for path in found if not any(other.startswith(f"{path}/") for other in found)]
    names = {path: path.rpartition("/")[2] for path in paths}
    counts = Counter(names.values())
    return {name if counts[name] == 1 else path: path for path, name in names.items()}


def _entities(service: ODataService, url: str | None) -> Iterator[tuple[str, Any]]:
    """Each with the address of its page."""
    seen = set()
    while url:
        if url in seen:
            raise SourceFailed("the service's link to the next page leads back to an earlier one")
        seen.add(url)
        match page := service.get(url):
            case {"value": list(entities)}:
                link = page.get("@odata.nextLink") or page.get("@nextLink") or page.get("odata.nextLink")
            case {"d": {"results": list(entities)}}:
                link = page["d"].get("__next")
            case {"d": list(entities)}:
                link = None
            case _:
                raise SourceFailed(f"{url.partition('?')[0]} is no list of entities; check the table's path")
        yield from ((url, entity) for entity in entities if isinstance(entity, dict))
        url = service.address(str(link), url) if link else None


def _rows(service: ODataService, page: str, entity: dict[str, Any], prefix: str = "") -> list[Row]:
    """One for each member of the entity's expanded lists, with the entity's own properties, or else one."""
    own: Row = {}
    members: list[Row] = []
    for name, value in entity.items():
        if (
            "@" in name
            or name.startswith(("__", "odata."))
            or (isinstance(value, dict) and "__deferred" in value)
        ):
            continue
        link = entity.get(f"{name}@odata.nextLink") or entity.get(f"{name}@nextLink")
        if isinstance(value, dict) and isinstance(value.get("results"), list):
            value, link = value["results"], value.get("__next")
        if isinstance(value, dict):
            inner = _rows(service, page, value, f"{prefix}{name}/")
            if len(inner) == 1:
                own |= inner[0]
            else:
                members += inner
        elif isinstance(value, list) and (value or link) and all(isinstance(each, dict) for each in value):
            rest = _entities(service, service.address(str(link), page)) if link else ()
            for place, each in (*((page, each) for each in value), *rest):
                members += _rows(service, place, each, f"{prefix}{name}/")
        else:
            own[prefix + name] = None if value == [] else _value(value)
    return [own | member for member in members] or [own]


def _value(value: object) -> object:
    """Version 2 counts the milliseconds since 1970 on the local clock, and may add its offset in minutes."""
    if isinstance(value, str) and (date := _DATE.fullmatch(value)):
        try:
            instant = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=int(date[1]))
            return instant - timedelta(minutes=int(date[2])) if date[2] else instant.replace(tzinfo=None)
        except OverflowError:
            return None  # a placeholder at either end of the calendar
    if isinstance(value, str) and (time := _TIME_OF_DAY.fullmatch(value)):
        return ":".join(time.groups())
    return value
