"""Writes one order's values to an ERP: by the source's SQL statement, or by an OData PATCH."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, date, datetime, time
from functools import partial
from typing import Any
from urllib.parse import quote

from sqlalchemy import Connection, exc

from app.services.sources.databases import connect_database
from app.services.sources.documents import Source, WriteBack
from app.services.sources.odata_service import ODataService, connect_service, parsed
from app.services.sources.tables import Budget, SourceRefused
from app.settings import Settings
from app.store.database import cause_of
from app.store.source_databases import limit_session, write

Values = Mapping[str, str | float | date | None]
"""By the names that a `write_back` uses. Times are in the source's zone."""

_LOCK_SECONDS = 10
"""How long a statement may wait for an order that somebody is editing."""


@contextmanager
def connect_writer(
    settings: Settings, source: Source, target: WriteBack, budget: Budget
) -> Iterator[Callable[[Values], None]]:
    """The function raises `SourceRefused` if the ERP will not take that order's values."""
    if target.statement:
        with connect_database(settings, source, budget, read_only=False) as db:
            yield partial(_execute, db, source, target.statement, budget)
    else:
        with connect_service(settings, source, budget) as service:
            yield partial(_patch, service, target)


def _execute(db: Connection, source: Source, statement: str, budget: Budget, values: Values) -> None:
    """Each order has a transaction of its own, so that none of the ERP's rows stays locked."""
    try:
        limit_session(db, min(budget.seconds_left(), _LOCK_SECONDS), read_only=False)
        rows = write(db, statement, values)
        db.commit()
    except exc.DBAPIError as error:
        if error.connection_invalidated:
            raise
        db.rollback()
        raise SourceRefused(source.without_secrets(f"the statement failed: {cause_of(error)}")) from None
    if rows == 0 and statement.lstrip().upper().startswith("UPDATE"):
        raise SourceRefused("the statement found no row; check that its WHERE fits the order's id")


def _patch(service: ODataService, target: WriteBack, values: Values) -> None:
    """Reading the entity first gives its version of OData, its ETag and SAP's token against CSRF."""
    url = service.address(_path(target.path or "", str(values["order_id"])))
    answer = service.request("GET", url, {"X-CSRF-Token": "Fetch"})
    document = parsed(answer)
    match document:
        case {"value": list(found)} | {"d": {"results": list(found)} | list(found)}:
            if len(found) != 1:
                raise SourceRefused(f"the path finds {len(found)} entities, and must find one")
            entity, tag, url = found[0], None, _address_of(service, found[0], url)
        case {"d": dict(entity)} | dict(entity):
            tag = answer.headers.get("etag")
        case _:
            raise SourceRefused("the path leads to no entity")
    headers = {
        "If-Match": entity.get("@odata.etag") or entity.get("__metadata", {}).get("etag") or tag,
        "X-CSRF-Token": answer.headers.get("x-csrf-token"),
    }
    spelled = _in_version_2 if "d" in document else _in_version_4
    body = {name: spelled(values[value]) for name, value in target.fields.items()}
    service.request("PATCH", url, {name: text for name, text in headers.items() if text}, json=body)


def _path(pattern: str, order_id: str) -> str:
    """An id stays one value, whatever signs it has."""
    literal = quote(order_id.replace("'", "''"), safe="")
    path = pattern.replace("'{order_id}'", f"'{literal}'")
    if "{order_id}" in path and not re.fullmatch(r"[0-9A-Fa-f-]+", order_id):
        raise SourceRefused("the id is no number or GUID, so the path needs it in quotes: '{order_id}'")
    return path.replace("{order_id}", order_id)


def _address_of(service: ODataService, entity: Any, search: str) -> str:
    """Of an entity that a filter has found. Business Central names no link, and keys all of them by `id`."""
    match entity:
        case {"__metadata": {"uri": str(link)}} | {"@odata.editLink": str(link)} | {"@odata.id": str(link)}:
            pass
        case {"id": str(key)} | {"ID": str(key)}:
            link = f"({quote(key, safe='')})"
        case _:
            raise SourceRefused("the entity has no link and no id; name it by its key in the path")
    # Only its key is taken, since behind a proxy a link names a host that we cannot log in to.
    entity_set, last = search.partition("?")[0].rstrip("/"), link.rpartition("/")[2]
    return service.address(entity_set + (last[last.index("(") :] if "(" in last else f"/{last}"))


def _in_version_4(value: object) -> object:
    return value.isoformat() if isinstance(value, date) else value


def _in_version_2(value: object) -> object:
    """A time is an `Edm.DateTimeOffset`, a day an `Edm.DateTime`, and a number an `Edm.Decimal`."""
    if isinstance(value, datetime):
        return f"/Date({1000 * int(value.timestamp())}+0000)/"
    if isinstance(value, date):
        return f"/Date({1000 * int(datetime.combine(value, time(), UTC).timestamp())})/"
    return str(value) if isinstance(value, float) else value
