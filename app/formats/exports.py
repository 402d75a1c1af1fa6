"""Writes events as CSV, XES and OCEL 2.0, and result tables as CSV. `read_log` reads each export back."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from io import BytesIO
from typing import Any
from xml.sax.saxutils import quoteattr

import polars as pl

from app.formats.files.delimited import FORMULA_START
from app.formats.files.markup import xml_safe
from app.formats.options import ReadOptions
from app.formats.shapes.details import Details
from app.formats.tables.columns import known_headers
from app.formats.tables.roles import (
    ATTRIBUTE_PREFIX,
    CASE_PREFIX,
    EVENT_COLUMNS,
    ORDER_DETAILS,
    PROFIT_CORNERS,
    is_marked,
)
from app.formats.tables.sheet import header_key
from app.process.log import FIRST_SEEN, INSTANT, ORDER_SCHEMA, Log

_RFC_3339 = "%Y-%m-%dT%H:%M:%S%.6f%:z"
_RESERVED = known_headers(EVENT_COLUMNS, ReadOptions()) | {"conceptinstance", ""}
_XES_EXTENSIONS = {"Concept": "concept", "Time": "time", "Organizational": "org", "Lifecycle": "lifecycle"}
_PROFITS = {"profit", *(f"profit_{corner}" for corner in PROFIT_CORNERS)}


def write_table(rows: pl.DataFrame | Sequence[Mapping[str, Any]]) -> bytes:
    """Returns the rows as CSV in UTF-8. Against formula injection, text like a formula gets an apostrophe."""
    if not isinstance(rows, pl.DataFrame):
        names = dict.fromkeys(name for row in rows for name in row)
        rows = pl.DataFrame({name: _column([row.get(name) for row in rows]) for name in names})
    if not rows.width:
        return b""
    columns = [_guarded(_printable(column.alias("cell"))) for column in rows]
    header = _guarded(pl.Series(rows.columns))
    output = BytesIO()
    pl.DataFrame(dict(zip(header, columns, strict=True))).write_csv(output)
    return output.getvalue()


def _column(values: list[Any]) -> pl.Series:
    flat = [json.dumps(v, default=str) if isinstance(v, dict | list | tuple) else v for v in values]
    return pl.Series(flat, strict=False)


def _printable(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested():
        return _column(column.to_list())
    if isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone:
        return column.dt.to_string(_RFC_3339)
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds() / 1e6
    return column if column.dtype.is_numeric() else column.cast(pl.String)


def _guarded(column: pl.Series) -> pl.Series:
    if column.dtype != pl.String:
        return column
    is_number = column.str.contains(r"^-[0-9]+(\.[0-9]+)?$").fill_null(True)
    return column.zip_with(is_number, column.str.replace(f"^('*{FORMULA_START})", "'$1"))


def write_events_csv(log: Log) -> bytes:
    """Returns the log as CSV: one row an event, with its order's terms and its attributes as columns."""
    events = _in_order(log)
    texts = events["attributes"].drop_nulls().unique(maintain_order=True)
    members = [_attributes(text) for text in texts]
    names = dict.fromkeys(name for attributes in members for name in attributes)
    spread = pl.DataFrame({"attributes": texts} | {name: [m.get(name) for m in members] for name in names})
    table = events.join(_terms(log, CASE_PREFIX), on="order_id", how="left", maintain_order="left")
    return write_table(
        table.join(spread, on="attributes", how="left", maintain_order="left").drop("attributes")
    )


def write_events_xes(log: Log) -> bytes:
    """Returns the log as XES: a start and a complete event for each activity, tied by `concept:instance`."""
    output = BytesIO()
    for piece in _xes(log):
        output.write(f"{piece}\n".encode())
    return output.getvalue()


def _xes(log: Log) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<log xes.version="1849-2016" xes.features="" xmlns="http://www.xes-standard.org/">'
    for name, prefix in _XES_EXTENSIONS.items():
        yield f'<extension name="{name}" prefix="{prefix}" uri="http://www.xes-standard.org/{prefix}.xesext"/>'
    yield '<classifier name="Activity" keys="concept:name"/>'
    terms = _terms_by_order(log)
    events = _in_order(log).with_row_index("instance", 1)
    steps = pl.concat(
        events.with_columns(at=column, step=pl.lit(step)).drop_nulls("at")
        for step, column in (("start", "started_at"), ("complete", "completed_at"))
    ).sort("order_id", "at", "instance", maintain_order=True)
    current = None
    for row in steps.with_columns(pl.col(INSTANT).dt.to_string(_RFC_3339)).iter_rows(named=True):
        if row["order_id"] != current:
            yield "<trace>" if current is None else "</trace>\n<trace>"
            current = row["order_id"]
            yield _xes_attribute("string", "concept:name", current)
            yield from (
                _xes_attribute(_term_type(k, "date"), k, v) for k, v in terms.get(current, {}).items()
            )
        texts = {
            "concept:name": row["activity"],
            "concept:instance": str(row["instance"]),
            "lifecycle:transition": row["step"],
            "org:resource": row["agent"],
        } | _attributes(row["attributes"])
        members = "".join(_xes_attribute("string", key, value) for key, value in texts.items() if value)
        yield f"<event>{members}{_xes_attribute('date', 'time:timestamp', row['at'])}</event>"
    yield "</log>" if current is None else "</trace>\n</log>"


def _xes_attribute(kind: str, key: str, value: object) -> str:
    return f"<{kind} key={quoteattr(xml_safe(key))} value={quoteattr(xml_safe(str(value)))}/>"


def write_events_ocel(log: Log) -> bytes:
    """Returns the log as an object-centric event log.

    OCEL 2.0 JSON with objects of type `order`. An event's time is its end, or its start while it runs.
    """
    rows = _in_order(log).with_columns(pl.col(INSTANT).dt.to_string(_RFC_3339))
    events = []
    event_types: dict[str, dict[str, str]] = {}
    for number, (order, activity, agent, start, end, attributes) in enumerate(rows.iter_rows(), 1):
        running = {"lifecycle:transition": "start", "concept:instance": str(number)}
        phase = {"start_timestamp": start} if end else running
        values = {k: v for k, v in ({"org:resource": agent} | phase | _attributes(attributes)).items() if v}
        event_types.setdefault(activity, {}).update(
            {name: "time" if name == "start_timestamp" else "string" for name in values}
        )
        events.append(
            {
                "id": f"event-{number}",
                "type": activity,
                "time": end or start,
                "attributes": [{"name": name, "value": value} for name, value in values.items()],
                "relationships": [{"objectId": order, "qualifier": "order"}],
            }
        )
    # No reader takes an event's attributes for its object's, so they call for no `ORDER_DETAILS`.
    log = Log(log.events.with_columns(attributes=pl.lit(None, pl.String)), log.orders)
    terms, always = _terms_by_order(log), "1970-01-01T00:00:00+00:00"
    objects = [
        {
            "id": order,
            "type": "order",
            # The schema wants every value as a string, whatever type is declared for it.
            "attributes": [
                {"name": k, "time": always, "value": str(v)} for k, v in terms.get(order, {}).items()
            ],
        }
        for order in rows["order_id"].unique(maintain_order=True)
    ]
    order_type = {name: _term_type(name, "time") for name in _terms(log).columns[1:]}
    types = {"objectTypes": _declared({"order": order_type}), "eventTypes": _declared(event_types)}
    return json.dumps(types | {"objects": objects, "events": events}, ensure_ascii=False).encode()


def _declared(types: dict[str, dict[str, str]]) -> list[dict[str, Any]]:
    return [
        {"name": name, "attributes": [{"name": key, "type": kind} for key, kind in attributes.items()]}
        for name, attributes in types.items()
    ]


def _in_order(log: Log) -> pl.DataFrame:
    return log.events.sort(FIRST_SEEN, "completed_at", nulls_last=True, maintain_order=True)


def _attributes(text: str | None) -> dict[str, str]:
    """Under names that a reader cannot take for one of its own columns."""
    return {_safe_name(name): value for name, value in json.loads(text or "{}").items()}


@lru_cache(maxsize=10_000)
def _safe_name(name: str) -> str:
    is_taken = header_key(name) in _RESERVED or header_key(name).removeprefix("case") in _RESERVED
    is_odd = (
        name in ("attributes", ORDER_DETAILS)
        or is_marked(name)
        or name.startswith(("^", "ot:", "ocel:type:"))
    )
    return ATTRIBUTE_PREFIX + name if is_taken or is_odd else name


def _terms(log: Log, prefix: str = "") -> pl.DataFrame:
    """The orders' columns that hold anything, with profit as numbers. `prefix` heads their attributes."""
    profit = pl.col("profit")
    corners = {f"profit_{corner}": profit.str.json_path_match(f"$.{corner}") for corner in PROFIT_CORNERS}
    orders = (
        log.orders.drop("attributes", "lines")
        .unique("order_id", keep="last")
        .with_columns(
            profit.cast(pl.Float64, strict=False), **{name: v.cast(pl.Float64) for name, v in corners.items()}
        )
    )
    orders = orders.select(column for column in orders if column.count() or column.name == "order_id")
    has_details = log.orders["attributes"].count() or log.orders["lines"].count()
    if not has_details and not log.events["attributes"].count():
        return orders
    ids = log.events.select(pl.col("order_id").unique(maintain_order=True))
    details = _details(
        ids.join(log.orders.unique("order_id", keep="last"), on="order_id", how="left"), prefix
    )
    return details.join(orders, on="order_id", how="left").select(*orders.columns, *details.columns[1:])


def _details(orders: pl.DataFrame, prefix: str) -> pl.DataFrame:
    """A column for each attribute that reads back equal from its text, and `ORDER_DETAILS` with the rest.

    That column also tells a reader that the other attributes are the events' own.
    """
    rows = [json.loads(text or "{}") for text in orders["attributes"]]
    spread = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name) for row in rows]
        texts = [value if value is None or isinstance(value, str) else json.dumps(value) for value in values]
        is_plain = _safe_name(name) == name == name.strip() and name.isprintable()
        is_plain &= all(
            text == text.strip() and text.isprintable() and text[0] != "=" for text in texts if text
        )
        column = pl.Series(CASE_PREFIX + name, texts, pl.String)
        if is_plain and json.dumps(Details("point", []).typed(column).to_list()) == json.dumps(values):
            spread[name] = column.alias(prefix + name)
    rest = []
    for row, lines in zip(rows, orders["lines"], strict=True):
        others = {name: value for name, value in row.items() if name not in spread}
        members = {"attributes": others, "lines": json.loads(lines or "[]")}
        rest.append(json.dumps({key: value for key, value in members.items() if value}, ensure_ascii=False))
    return pl.DataFrame([orders["order_id"], *spread.values(), pl.Series(ORDER_DETAILS, rest, pl.String)])


def _terms_by_order(log: Log) -> dict[str, dict[str, Any]]:
    rows = _terms(log).with_columns(pl.col(INSTANT).dt.to_string(_RFC_3339)).iter_rows(named=True)
    return {
        row["order_id"]: {k: v for k, v in row.items() if v is not None and k != "order_id"} for row in rows
    }


def _term_type(name: str, instant: str) -> str:
    return instant if ORDER_SCHEMA.get(name) == INSTANT else "float" if name in _PROFITS else "string"
