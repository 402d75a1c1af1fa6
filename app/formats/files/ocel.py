"""Reads object-centric event logs (OCEL 1 and 2 as JSON, XML or SQLite), flattened on one object
type.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from app.core.errors import InvalidInput, unknown
from app.formats.files.markup import Element, local_name, stream
from app.formats.files.records import Record, as_text, flatten_object, from_records
from app.formats.tables.roles import STANDARD_HEADERS
from app.formats.tables.sheet import BadRow, Sheet, header_key

_LONGEST_CELL = 2**20


class ObjectEvent(NamedTuple):
    activity: Any
    time: Any
    attributes: Record
    objects: list[str]


class TypedObject(NamedTuple):
    type: str
    attributes: Record


@dataclass
class ObjectLog:
    events: list[ObjectEvent] = field(default_factory=list)
    objects: dict[str, TypedObject] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    rejected: list[BadRow] = field(default_factory=list)

    def flatten(self, object_type: str | None) -> Sheet:
        """Each object of the type is an order. An event that concerns several is repeated for each."""
        chosen = self._choose(object_type)
        orders = {name: thing.attributes for name, thing in self.objects.items() if thing.type == chosen}
        sheet = from_records(self._records(orders), "ocel", "event")
        sheet.roles, sheet.warnings, sheet.rejected = STANDARD_HEADERS, list(self.warnings), self.rejected
        if others := sum(not orders.keys() & event.objects for event in self.events):
            sheet.warnings.append(
                f"Events that concern no object of type {chosen!r} were left out: {others:,}. "
                "Option object_type chooses the type."
            )
        return sheet

    def _choose(self, object_type: str | None) -> str:
        counts = Counter(thing.type for thing in self.objects.values())
        if object_type is not None and object_type in counts:
            return object_type
        wanted = {header_key(object_type)} if object_type else {"order", "orders"}
        fitting = [
            name for name in counts if header_key(name) in wanted or (len(counts) == 1 and not object_type)
        ]
        if len(fitting) == 1:
            return fitting[0]
        if object_type:
            raise unknown("object type", object_type, counts)
        listed = ", ".join(f"{name!r} ({count:,})" for name, count in counts.most_common(30))
        raise InvalidInput(
            f"which objects are the orders? The log has {listed or 'none'}; name one with option object_type"
        )

    def _records(self, orders: dict[str, Record]) -> Iterator[tuple[int, Record]]:
        for number, event in enumerate(self.events, 1):
            own = {"concept:name": as_text(event.activity), "time:timestamp": as_text(event.time)}
            for order in (name for name in dict.fromkeys(event.objects) if name in orders):
                terms = {f"case:{key}": value for key, value in orders[order].items()}
                yield number, event.attributes | terms | own | {"case:concept:name": order}


def is_ocel(document: Any) -> bool:
    return isinstance(document, dict) and (
        "ocel:events" in document or {"events", "objects"} <= set(document)
    )


def ocel_from_json(document: dict[str, Any]) -> ObjectLog:
    try:
        return _json_1(document) if "ocel:events" in document else _json_2(document)
    except (KeyError, TypeError, AttributeError) as error:
        fault = f"an entry lacks {error}" if isinstance(error, KeyError) else "an entry has the wrong type"
        raise InvalidInput(f"the file is not valid OCEL: {fault}; export it again") from None


def _json_1(document: dict[str, Any]) -> ObjectLog:
    log = ObjectLog()
    for name, thing in document["ocel:objects"].items():
        log.objects[name] = TypedObject(
            str(thing["ocel:type"]), flatten_object(thing.get("ocel:ovmap") or {})
        )
    for event in document["ocel:events"].values():
        values, related = flatten_object(event.get("ocel:vmap") or {}), list(map(str, event["ocel:omap"]))
        log.events.append(
            ObjectEvent(event.get("ocel:activity"), event.get("ocel:timestamp"), values, related)
        )
    return log


def _json_2(document: dict[str, Any]) -> ObjectLog:
    def values(entry: dict[str, Any]) -> Record:
        listed = entry.get("attributes") or []
        return _first_values([(a.get("time"), a["name"], a.get("value")) for a in listed])

    log = ObjectLog()
    for thing in document["objects"]:
        log.objects[str(thing["id"])] = TypedObject(str(thing["type"]), values(thing))
    for event in document["events"]:
        related = [str(relation["objectId"]) for relation in event.get("relationships") or []]
        log.events.append(ObjectEvent(event.get("type"), event.get("time"), values(event), related))
    return log


def _first_values(changes: list[tuple[Any, Any, Any]]) -> Record:
    """Of each attribute's changes (time, name, value), the earliest."""
    values: Record = {}
    for _, name, value in sorted(changes, key=lambda change: str(change[0] or "")):
        if value is not None:
            values.setdefault(str(name), as_text(value))
    return values


def ocel_from_xml(text: bytes) -> ObjectLog:
    log = ObjectLog()
    linked: list[str | None] = []
    for element in stream(text, "event", "object"):
        if element.get("object-id") is not None:  # some writers tag an event's links `object`
            if any(local_name(outer) == "event" for outer in element.iterancestors()):
                linked.append(element.get("object-id"))
            continue
        values = _xml_values(element)
        if local_name(element) == "object":
            log.objects[_xml_field(element, "id") or ""] = TypedObject(
                _xml_field(element, "type") or "", values
            )
            continue
        related, linked = linked + [link.get("object-id") for link in element.iterfind("{*}objects/*")], []
        related += [link.get("value") for link in _xml_list(element, "omap")]
        activity = element.get("type") or _xml_field(element, "activity")
        time = element.get("time") or _xml_field(element, "timestamp")
        log.events.append(ObjectEvent(activity, time, values, list(filter(None, related))))
    return log


def _xml_field(element: Element, name: str) -> str | None:
    """An XML attribute in version 2; a child with that key in version 1."""
    keyed = (child.get("value") for child in element if child.get("key") in (name, f"ocel:{name}"))
    return element.get(name) or next(keyed, None)


def _xml_list(element: Element, *names: str) -> list[Element]:
    lists = (child for child in element if (child.get("key") or "").removeprefix("ocel:") in names)
    return [member for child in lists for member in child]


def _xml_values(element: Element) -> Record:
    changes = [(a.get("time"), a.get("name"), a.text) for a in element.iterfind("{*}attributes/{*}attribute")]
    changes += [(None, a.get("key"), a.get("value")) for a in _xml_list(element, "vmap", "ovmap")]
    return _first_values(changes)


def ocel_from_sqlite(content: bytes) -> ObjectLog:
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            # Bytes 18 and 19 may ask for a write-ahead log, which a database in memory cannot have.
            database.deserialize(content[:18] + b"\1\1" + content[20:])
            database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _LONGEST_CELL)
            database.execute("PRAGMA trusted_schema = OFF")
            tables = _Tables(database)
            return _sqlite_1(tables) if "relations" in tables.names else _sqlite_2(tables)
    except (sqlite3.Error, KeyError, UnicodeError, MemoryError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InvalidInput(f"the SQLite file is not a valid OCEL log ({fault}); export it again") from None


class _Tables:
    """Stored tables only: a view or a virtual table could run a query without end."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        stored = database.execute("SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0")
        self.names = {str(name).lower(): str(name) for (name,) in stored}

    def rows(self, table: str) -> Iterator[dict[str, Any]]:
        quoted = self.names[table.lower()].replace('"', '""')
        cursor = self._database.execute(f'SELECT * FROM "{quoted}"')
        columns = [column[0] for column in cursor.description]
        return (dict(zip(columns, row, strict=True)) for row in cursor)

    def by_type(self, kind: str) -> Iterator[tuple[str, dict[str, Any]]]:
        for entry in self.rows(f"{kind}_map_type"):
            if (table := f"{kind}_{entry['ocel_type_map']}").lower() in self.names or kind == "event":
                yield from ((str(entry["ocel_type"]), row) for row in self.rows(table))


def _own_values(rows: list[dict[str, Any]]) -> Record:
    cells = [(row.get("ocel_time"), *cell) for row in rows for cell in row.items()]
    return _first_values([cell for cell in cells if not cell[1].startswith(("ocel_", "ocel:"))])


def _related(links: Iterator[dict[str, Any]], event: str, thing: str) -> dict[Any, list[str]]:
    related = defaultdict(list)
    for link in links:
        related[link[event]].append(str(link[thing]))
    return related


def _sqlite_1(tables: _Tables) -> ObjectLog:
    log, related = ObjectLog(), _related(tables.rows("relations"), "ocel:eid", "ocel:oid")
    for row in tables.rows("objects"):
        log.objects[str(row["ocel:oid"])] = TypedObject(str(row["ocel:type"]), _own_values([row]))
    for row in tables.rows("events"):
        event = ObjectEvent(
            row["ocel:activity"], row["ocel:timestamp"], _own_values([row]), related[row["ocel:eid"]]
        )
        log.events.append(event)
    return log


def _sqlite_2(tables: _Tables) -> ObjectLog:
    log, related = ObjectLog(), _related(tables.rows("event_object"), "ocel_event_id", "ocel_object_id")
    changes = defaultdict(list)
    for _, row in tables.by_type("object"):
        changes[row["ocel_id"]].append(row)
    for row in tables.rows("object"):
        log.objects[str(row["ocel_id"])] = TypedObject(
            str(row["ocel_type"]), _own_values(changes[row["ocel_id"]])
        )
    for activity, row in tables.by_type("event"):
        log.events.append(
            ObjectEvent(activity, row["ocel_time"], _own_values([row]), related[row["ocel_id"]])
        )
    return log
