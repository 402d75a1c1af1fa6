"""Who goes first, setups and call-ins are found in the logs of workshops whose practice is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest

from app.discovery import Refresh, discover, refresh
from app.discovery.drift import drift_of
from app.discovery.resources.call_ins import Response, usual_events
from app.process.capacity.knowledge import StatedCapacity
from app.process.features import Ranking
from app.process.log import Log
from app.process.model import CallIn, Policy
from benchmarks.companies import futures
from benchmarks.companies.workshops import DUE_DATE, MAKE, NEVER, PACK, PREPARE, Member, Rule, Workshop
from benchmarks.workshop_twins import log_of
from tests.building import HOUR
from tests.discovery.capacity.office import NOW, Office

STAFF = tuple(Member(step) for step in (MAKE, MAKE, MAKE, MAKE, PREPARE, PREPARE, PACK, PACK))
PLAIN = Workshop(1, "both times", (), STAFF, Rule(), 16, (0.4, 1.8, 0.4), 0.4, 0.2, 0.6, 5, 0.0, NEVER, 0.0)
SETUPS = replace(PLAIN, work=(0.4, 1.4, 0.4), setup=0.7, rule=Rule(like_products=True))
OVERTIME = replace(PLAIN, work=(0.4, 2.0, 0.4), overtime_above=12)
RUSH = Ranking(attribute="Priority", values=("Rush",))
END = futures.instant(futures.LOGGED_WEEKS * 168)
TIMED = ["both times", "ends"]


@cache
def log(shop):
    return log_of(futures.logged(shop))


@cache
def found(shop, record="both times"):
    return discover(log(replace(shop, record=record)), as_of=END).model


def sequence(policy):
    return (*policy.sort_by, *policy.priority)


@pytest.mark.parametrize(
    ("rule", "record", "expected"),
    [
        *((Rule(rush_first=True, then=DUE_DATE), record, (RUSH, "due_date")) for record in (*TIMED, "dates")),
        (Rule(rush_first=True), "dates", (RUSH, "fifo")),
        (Rule(then=DUE_DATE), "dates", ("due_date",)),
        (Rule(), "dates", ("fifo",)),
    ],
)
def test_who_goes_first_is_found_whatever_the_log_records(rule, expected, record):
    assert sequence(found(replace(PLAIN, rule=rule), record).policy) == expected


def test_attributes_that_do_not_matter_give_no_rule_setup_or_call_in():
    plain = found(PLAIN)
    assert plain.policy == Policy(assignment="first_free")
    assert plain.attribute_names == {"Pieces"}
    assert not any(agent.call_in for agent in plain.agents)
    assert plain.capacities["Make"].basis == "observed"


def test_a_quantity_with_hundreds_of_values_is_a_number_and_keeps_the_mean_work():
    model = found(replace(PLAIN, quantity_spread=0.8))
    task, (effect,) = model.node["Make"], model.node["Make"].effects
    factors = effect.factors_of([example["Pieces"] for example in model.arrivals.examples])
    assert effect.curve
    assert task.duration.mean * factors.mean() == pytest.approx(1.8 * HOUR, rel=0.05)


def with_terms(change):
    known = log(replace(PLAIN, rule=Rule(rush_first=True)))
    is_rush = pl.col("attributes").str.contains("Rush")
    return discover(Log(known.events, known.orders.with_columns(**change(is_rush))), as_of=END).model.policy


def test_a_column_that_is_blank_for_normal_orders_gives_priority():
    policy = with_terms(lambda is_rush: {"attributes": pl.when(is_rush).then(pl.lit('{"Priority": "Rush"}'))})
    assert sequence(policy) == (RUSH, "fifo")


def test_a_class_gives_priority():
    policy = with_terms(lambda is_rush: {"attributes": None, "class": is_rush.cast(pl.String)})
    assert policy.sort_by == (Ranking(attribute="class", values=("true",)),)


def test_the_few_customers_who_go_first_are_found_among_many():
    number = pl.col("order_id").cast(int)
    policy = with_terms(
        lambda is_rush: {
            "attributes": pl.lit(None, pl.String),
            "customer": pl.format("c{}", pl.when(is_rush).then(number % 3).otherwise(3 + number % 40)),
        }
    )
    (ranking,) = policy.sort_by
    assert (ranking.attribute, set(*ranking.values)) == ("customer", {"c0", "c1", "c2"})


@pytest.mark.parametrize("record", TIMED)
def test_setups_are_told_from_the_work_and_like_products_go_together(record):
    model = found(SETUPS, record)
    setup = model.node["Make"].setup
    assert (setup.attribute, setup.changeovers) == ("Article", ())
    assert setup.duration == pytest.approx(0.7 * HOUR, rel=0.15)
    assert model.policy.same_setup
    assert sequence(model.policy) == ("fifo",)


def test_a_changeover_that_takes_far_longer_is_listed():
    office, before = Office(), None
    colours, free = office.random.choice(["black", "red", "white"], len(office.releases)), 0
    for order, (time, colour, work) in enumerate(
        zip(office.releases, colours, office.draw(0.2), strict=True)
    ):
        setup = 0 if colour == before else 0.4 if (before, colour) == ("black", "white") else 0.1
        start, before = max(time, free), colour
        free = start + setup + work
        office.rows.append((order, "paint", "booth", start, free))
    orders = pl.DataFrame(
        {"order_id": map(str, range(len(colours))), "attributes": [f'{{"colour": "{c}"}}' for c in colours]}
    )
    setup = discover(Log(office.log(starts=True).events, orders), as_of=NOW).model.node["paint"].setup
    assert setup.seconds("black", "white") == pytest.approx(0.4 * HOUR, rel=0.15)
    assert setup.seconds("white", "red") == pytest.approx(0.1 * HOUR, rel=0.25)


@pytest.mark.parametrize("record", TIMED)
def test_overtime_is_told_from_the_usual_hours(record):
    model = found(OVERTIME, record)
    maker = model.agent["person 0"]
    (call,), (usual,) = maker.call_in, model.calendars[maker.calendar].shifts
    assert [(s.span, len(s.days)) for s in (usual, *call.shifts)] == [
        ((8 * HOUR, 16 * HOUR), 5),
        ((16 * HOUR, 18 * HOUR), 5),
    ]
    assert call.above == pytest.approx(12, abs=3)
    assert not model.agent["person 4"].call_in


@pytest.mark.parametrize("shop", [SETUPS, OVERTIME], ids=["setups", "overtime"])
def test_a_refresh_counts_setups_and_overtime_once(shop):
    before = found(shop)
    after = refresh(before, log(shop), Refresh(), as_of=END).model
    assert after.node["Make"].duration.mean == pytest.approx(before.node["Make"].duration.mean, rel=0.02)
    assert (after.setups, after.agents) == (before.setups, before.agents)


def test_setups_are_no_drift():
    drift = drift_of(found(SETUPS), log(SETUPS), as_of=END, since=futures.instant(4 * 168))
    (make,) = (each for each in drift.durations if each.node == "Make")
    assert found(SETUPS).setups
    assert not make.drifted
    assert make.observed == pytest.approx(make.expected, rel=0.05)


def served(office, people, hours):
    """`people` says how many work at a backlog, and `hours` how long an order then takes."""
    free, ends = np.zeros(4), np.zeros(len(office.releases))
    for order, (time, luck) in enumerate(zip(office.releases, office.draw(1), strict=True)):
        backlog = np.searchsorted(office.releases, max(time, free[:3].min()), "right") - order + 3
        person = free[: people(backlog)].argmin()
        start = max(time, free[person], free[:3].min() if person == 3 else 0)
        ends[order] = free[person] = start + luck * hours(backlog)
        office.rows.append((order, "check", f"clerk {person}", start, ends[order]))
    return discover(office.log(starts=True), as_of=NOW).model


def test_someone_who_helps_only_in_a_backlog_is_called_in():
    model = served(Office(), lambda backlog: 3 + (backlog > 12), lambda _: 1.2)
    assert sorted(model.node["check"].agents) == ["clerk 0", "clerk 1", "clerk 2"]
    (call,) = (call for agent in model.agents for call in agent.call_in)
    assert (call.count, call.above) == (1, pytest.approx(12, abs=3))


def test_work_that_quickens_in_a_backlog_leaves_the_capacity_uncertain():
    capacity = served(Office(), lambda _: 3, lambda backlog: 0.9 if backlog > 10 else 1.3).capacities["check"]
    assert capacity.basis == "inferred"
    assert capacity.low < 3 * 40 / 1.2 < 3 * 40 / 0.95 < capacity.high


def test_a_long_monday_makes_no_four_day_week():
    known = log(replace(PLAIN, record="ends"))
    ends = pl.col("completed_at")
    since_eight = ends - ends.dt.truncate("1d") - pl.duration(hours=8)
    longer = known.events.with_columns(
        ends + pl.when(ends.dt.weekday() == 1).then(since_eight / 2).otherwise(pl.duration())
    )
    model = discover(Log(longer), as_of=END, stated=StatedCapacity(per_day={"Make": 20})).model
    assert model.capacities["Make"].per_week == pytest.approx(5 * 20, rel=0.02)


def test_an_activity_that_only_an_extra_hand_does_keeps_its_events():
    rows = [("pack", "Ann"), ("pack", "Temp"), ("sweep", "Temp")]
    events = pl.DataFrame(rows, ["activity", "agent"], orient="row").with_columns(start=0.0, end=1.0)
    hands, never = {"Temp": CallIn(above=5, count=1)}, (np.empty(0), np.empty(0))
    response = Response(frozenset({"pack", "sweep"}), ("Ann",), None, frozenset(), never, hands)
    assert usual_events(events, [response])["activity", "agent"].rows() == [rows[0], rows[2]]
