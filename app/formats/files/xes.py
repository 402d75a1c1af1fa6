"""Reads XES logs (IEEE 1849) as one row an event, with a trace's attributes under `case:`."""

from collections.abc import Iterator

from app.formats.files.markup import Element, line_of, local_name, stream
from app.formats.files.records import Record, from_records
from app.formats.tables.roles import STANDARD_HEADERS
from app.formats.tables.sheet import Sheet


def read_xes(text: bytes) -> Sheet:
    empty: list[int] = []
    sheet = from_records(_events(text, empty), "xes")
    sheet.roles = STANDARD_HEADERS
    if empty:
        sheet.warnings.append(f"Traces with no event: {len(empty):,}, the first on line {empty[0]}.")
    return sheet


def _events(text: bytes, empty: list[int]) -> Iterator[tuple[int, Record]]:
    for number, trace in enumerate(stream(text, "trace"), 1):
        case = {"case:concept:name": f"trace {number}", **_attributes(trace, "case:")}
        events = trace.findall("{*}event")
        if not events:
            empty.append(line_of(trace))
        for event in events:
            yield line_of(event), _attributes(event) | case


def _attributes(element: Element, prefix: str = "") -> Record:
    """Nested attributes are named `outer.inner`, and the members of a list are joined."""
    record: Record = {}
    for child in element:
        key, value = child.get("key"), child.get("value")
        if key is not None and value is not None:
            name = prefix + key
            record[name] = f"{record[name]}|{value}" if name in record else value
        if len(child) and (key is not None or local_name(child) == "values"):
            record |= _attributes(child, prefix if key is None else f"{prefix}{key}.")
    return record
