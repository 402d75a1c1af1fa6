import csv
import json
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.formats import read_log, write_events_csv, write_events_ocel, write_events_xes, write_table
from app.process.log import EVENT_SCHEMA, Log, order_table, terms_in
from app.process.orders import Order

WRITERS = [write_events_csv, write_events_xes, write_events_ocel]
NOON = datetime(2024, 1, 5, 12, 0, 0, 123456, tzinfo=UTC)


def comparable(log):
    events = [(*row[:-1], sorted(json.loads(row[-1] or "{}").items())) for row in log.events.rows()]
    return sorted(events, key=repr), sorted(log.orders.rows())


AWKWARD = st.sampled_from(["007", "NA", "=1+1", "'=x", "-5", "@a", 'a,"b"', "x\ny", "<&>", "Zoë", "*", "^a$"])
KEYS = AWKWARD | st.sampled_from(["activity", "Customer", "start", "attribute:x", "attributes", "case:due"])
TIMES = st.tuples(st.integers(0, 3), st.integers(0, 3), st.sampled_from(["both", "running", "no start"]))


@st.composite
def events(draw):
    start, length, known = draw(TIMES)
    attributes = draw(st.dictionaries(KEYS, AWKWARD, max_size=2))
    return (
        draw(st.sampled_from(["007", "=NA"])),
        draw(st.just("A") | AWKWARD),
        draw(st.none() | AWKWARD),
        None if known == "no start" else NOON + timedelta(hours=start),
        None if known == "running" else NOON + timedelta(hours=start + length),
        json.dumps(attributes) if attributes else None,
    )


@pytest.mark.parametrize("write", WRITERS)
@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(rows=st.lists(events(), min_size=1, max_size=6))
def test_exported_events_import_again_equal(write, rows):
    log = Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"))
    assert comparable(read_log(write(log)).log) == comparable(log)


@pytest.mark.parametrize("write", WRITERS)
def test_the_terms_of_orders_travel_with_their_events(write):
    orders = [
        Order(id="1", released_at=NOON, order_class="rush", customer="+Acme", due_at=NOON, profit=-1.234),
        Order(id="2", released_at=NOON, segment="gold", lost_at=NOON, profit={"due": 5, "lost": -2.5}),
    ]
    rows = [(order.id, "A", "Ann", NOON, NOON, None) for order in orders]
    log = Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table(orders))
    assert comparable(read_log(write(log)).log) == comparable(log)


@pytest.mark.parametrize("write", WRITERS)
def test_attributes_and_lines_read_back_equal(write):
    plain = {"Region": "NA", "Weight": 2.5, "Boxes": 3, "Rush": True, "Status": "open"}
    awkward = {
        "Floor": "12",
        "customer": "x",
        "Zip": 1067,
        " pad": " a ",
        "Mixed": 1,
        "Truth": "yes",
        "^a$": "=1",
    }
    lines = [{"product": "007", "quantity": 1.5, "attributes": {"Size": "10"}}, {"product": "P2"}]
    orders = [
        Order(id="1", released_at=NOON, promised_at=NOON, attributes=plain | awkward, lines=lines),
        Order(id="2", released_at=NOON, attributes={"Mixed": "a", "Weight": 1.0}),
        Order(id="3", released_at=NOON),
    ]
    rows = [(order.id, step, None, None, NOON, '{"Note":"x"}') for order in orders for step in "AB"]
    log = Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table(orders))
    again = read_log(write(log)).log
    assert comparable(again)[0] == comparable(log)[0]
    assert [Order(id=row["order_id"], **terms_in(row)) for row in again.orders.to_dicts()] == orders
    assert b"case:Weight" in write_events_csv(log)


def test_ocel_values_are_strings_of_their_declared_type():
    events = pl.DataFrame([("1", "A", "Ann", NOON, NOON, '{"weight": "2.5"}')], EVENT_SCHEMA, orient="row")
    ocel = json.loads(
        write_events_ocel(Log(events, order_table([Order(id="1", profit=12.5, released_at=NOON)])))
    )
    values = {
        a["name"]: a["value"] for entry in ocel["objects"] + ocel["events"] for a in entry["attributes"]
    }
    assert {type(value) for value in values.values()} == {str}
    assert values["profit"] == "12.5"
    assert {"name": "profit", "type": "float"} in ocel["objectTypes"][0]["attributes"]


def test_text_that_starts_like_a_formula_stays_text_and_numbers_stay_numbers():
    rows = [{"=name": text, "profit": -1.5, "at": NOON} for text in ("=1+1", "+a", "-a", "@a", "\ta", "a=b")]
    header, *cells = csv.reader(write_table(rows).decode().splitlines())
    assert header == ["'=name", "profit", "at"]
    assert [row[0] for row in cells] == ["'=1+1", "'+a", "'-a", "'@a", "'\ta", "a=b"]
    assert cells[0][1:] == ["-1.5", "2024-01-05T12:00:00.123456+00:00"]


def test_an_empty_log_is_an_empty_file_of_its_format():
    assert write_events_csv(Log()) == b"order_id,activity,agent,started_at,completed_at\n"
    assert write_events_xes(Log()).endswith(b"/>\n</log>\n")
    assert json.loads(write_events_ocel(Log()))["events"] == []
