"""Reads an object-centric event log from a table with a column for each object type."""

import ast
import json
import re
from contextlib import suppress

from app.formats.files.ocel import ObjectEvent, ObjectLog, TypedObject
from app.formats.files.records import Record, flatten_object
from app.formats.tables.sheet import Sheet

_TYPE = re.compile("^(ocel:type:|ot:)")
_REFERENCE = re.compile(r"([^/#{]+)(?:#[^/{]*)?(\{.*?\}(?=/|$))?")


def ocel_from_table(sheet: Sheet) -> ObjectLog | None:
    """None for any other table. OCEL 1 heads a type `ocel:type:NAME`, and OCEL 2 `ot:NAME`."""
    types = {header: _TYPE.sub("", header) for header in sheet.cells.columns if _TYPE.match(header)}
    own = {header.removeprefix("ocel:").lower(): header for header in sheet.cells.columns}
    if not types or not {"activity", "timestamp"} <= own.keys():
        return None
    log = ObjectLog(warnings=sheet.warnings, rejected=sheet.rejected)
    for row in sheet.cells.iter_rows(named=True):
        related = []
        for header, kind in types.items():
            for name, values in _references(row.pop(header) or "", header.startswith("ot:")):
                known = log.objects.setdefault(name, TypedObject(kind, {})).attributes
                known.update(values | known)
                related.append(name)
        activity, time = row.pop(own["activity"]), row.pop(own["timestamp"])
        row.pop(own.get("eid") or own.get("id", ""), None)
        if activity and activity.lower() != "o2o":  # the other rows describe objects
            log.events.append(ObjectEvent(activity, time, row, related))
    return log


def _references(cell: str, is_version_2: bool) -> list[tuple[str, Record]]:
    """Version 1 has `['a', 'b']`, and version 2 `a#qualifier{"weight": 3}/b`."""
    if is_version_2:
        return [(name.strip(), _values(values)) for name, values in _REFERENCE.findall(cell)]
    with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        if cell.startswith(("[", "{")):
            return [(str(name), {}) for name in ast.literal_eval(cell)]
    return [(name.strip(), {}) for name in cell.strip("[]").split(",") if name.strip()]


def _values(text: str) -> Record:
    with suppress(ValueError, RecursionError):
        return flatten_object(json.loads(text))
    return {}
