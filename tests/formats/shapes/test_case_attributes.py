import json
import random
from datetime import datetime, timedelta

import pytest

from app.formats import ReadOptions, read_log

MONDAY = datetime.fromisoformat("2024-03-04")


def courses(count=120):
    """Each order's steps, as (activity, instant)."""
    draw = random.Random(1)
    for number in range(count):
        at, steps = MONDAY + timedelta(hours=number), []
        for activity in ["Enter", *draw.choices("ABC", k=draw.randint(1, 4))]:
            steps.append((activity, at))
            at += timedelta(minutes=draw.randint(10, 600))
        yield steps


def read(value, header="X", orders=None, **options):
    """`value(order's number, its steps, this step's place)` fills the column."""
    rows = (
        f"{number},{activity},{at},{value(number, steps, place)}"
        for number, steps in enumerate(orders or courses())
        for place, (activity, at) in enumerate(steps)
    )
    return read_log("\n".join([f"case,activity,end,{header}", *rows]).encode(), ReadOptions(**options))


def values(frame, name="X"):
    return [json.loads(text or "{}").get(name) for text in frame["attributes"]]


def path(steps):
    return "".join(activity for activity, _ in steps)


def span(steps):
    return (steps[-1][1] - steps[0][1]).total_seconds()


PATHS = sorted({path(steps) for steps in courses()})


@pytest.mark.parametrize(
    ("outcome", "evidence"),
    [
        (lambda steps: PATHS.index(path(steps)), "whole path"),
        (len, "number of events"),
        (lambda steps: steps[-1][0], "last activity"),
        (lambda steps: round(span(steps) / 3600), "time from"),
        (lambda steps: span(steps) * 1000, "time from"),
        (lambda steps: steps[-1][1] + timedelta(days=1), "date after"),
        (lambda steps: "late" if span(steps) > 40_000 else "on time", "status"),
    ],
)
def test_what_follows_from_the_outcome_is_only_on_the_last_event(outcome, evidence):
    reading = read(lambda _, steps, __: outcome(steps))
    assert evidence in reading.later_columns["X"]
    assert evidence in reading.warnings[-1]
    assert reading.log.orders.is_empty()
    expected = [value for steps in courses() for value in [None] * (len(steps) - 1) + [str(outcome(steps))]]
    assert values(reading.log.events) == expected


@pytest.mark.parametrize(
    "known",
    [
        lambda number, _: f"PO{number}",
        lambda number, _: "rush" if number % 30 == 0 else "usual",
        lambda _, steps: len(steps) - 1,  # a step for each piece
        lambda _, steps: f"route {steps[1][0]}",
        lambda _, steps: round(span(steps) / 777),
    ],
)
def test_what_merely_drives_the_outcome_is_kept(known):
    reading = read(lambda number, steps, _: known(number, steps))
    assert values(reading.log.orders) == [known(*order) for order in enumerate(courses())]


def test_a_few_products_may_have_a_route_each_but_a_variant_may_not():
    orders = [[("Enter", MONDAY), ("ABC"[n % 3], MONDAY + timedelta(1))] for n in range(30)]
    assert read(lambda n, *_: n % 3, "Model", orders).order_attributes == ["Model"]
    assert list(read(lambda n, *_: n % 3, "Variant", orders).later_columns) == ["Variant"]
    assert read(lambda n, *_: n % 2, "Variant", orders).order_attributes == ["Variant"]
    assert read(lambda n, *_: n % 3, "Variant", orders, keep_columns="Variant").order_attributes == [
        "Variant"
    ]


def test_a_variant_survives_the_pairing_of_transitions():
    rows = (
        f"{n},{activity},{step},2024-03-0{day},Variant {n}"
        for n in (1, 2)
        for day, (activity, step) in enumerate([("A", "start"), ("A", "complete"), ("B", "schedule")], 1)
    )
    reading = read_log("\n".join(["case,activity,lifecycle:transition,time,variant", *rows]).encode())
    assert values(reading.log.events, "variant") == ["Variant 1", "Variant 2"]


def test_an_empty_start_event_does_not_hide_what_an_order_is_placed_with():
    orders = [[("Start", steps[0][1] - timedelta(milliseconds=1)), *steps] for steps in courses()]
    reading = read(lambda number, _, place: number % 7 if place else "", orders=orders)
    assert values(reading.log.orders) == [number % 7 for number in range(120)]


def test_a_few_orders_may_change_a_value_or_get_it_late():
    def priority(number, _, place):
        return {(0, 1): "High", (1, 0): ""}.get((number, place), "Low")

    reading = read(priority, orders=list(courses()))
    known = dict(zip(reading.log.orders["order_id"], values(reading.log.orders), strict=True))
    assert known == {str(number): "Low" for number in range(120) if number != 1}
    assert values(reading.log.events)[1] == "High"
    assert values(reading.log.events.filter(order_id="1"))[:2] == [None, "Low"]


def test_a_value_that_comes_with_a_later_step_stays_there():
    reading = read(lambda number, _, place: number % 7 if place == 1 else "", "Cancel reason")
    assert reading.log.orders.is_empty()
    assert values(reading.log.events.filter(order_id="3"), "Cancel reason")[:2] == [None, "3"]


def test_the_product_is_the_orders_even_if_it_has_one_event():
    rows = "case,activity,end,product,quantity,note\n1,Make,2024-03-04,Bolt,2,a\n2,Make,2024-03-05,Nut,3,b"
    log = read_log(rows.encode()).log
    lines = [json.loads(text) for text in log.orders.sort("order_id")["lines"]]
    assert [(line["product"], line["quantity"]) for (line,) in lines] == [("Bolt", 2), ("Nut", 3)]
    assert [json.loads(text)["product"] for text in log.orders.sort("order_id")["attributes"]] == [
        "Bolt",
        "Nut",
    ]
    assert "note" not in log.orders["attributes"][0]
