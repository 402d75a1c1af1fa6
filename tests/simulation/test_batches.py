"""Batches in the engines, the placement of open orders, changes and schedules."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from app.analysis import ComparisonRequest, ForecastRequest, QuoteRequest, compare, forecast, quote
from app.analysis.planning.schedule import ScheduleRequest, schedule
from app.core.errors import InvalidInput
from app.discovery import live_state
from app.formats import read_bpmn, write_bpmn
from app.process.log import EVENT_SCHEMA, Log, order_table
from app.simulation import Kernel, Run, Scenario, replicate, set_up
from tests.building import (
    DAY,
    HOUR,
    at,
    edge,
    exponential,
    fixed,
    gateway,
    model,
    order,
    path,
    state,
    task,
)

HOURLY = {"interarrival": exponential(1)}
TRUCK = {"times": [{"at": "16:00", "days": ["mon", "tue", "wed", "thu", "fri"]}]}


def held(batch, **more):
    return {"id": "dock", "type": "delay", "batch": batch, **more}


def done_at(process, present):
    """The hours at which the orders are done, on which both engines must agree."""
    setup = set_up(Scenario(process, present, 30 * DAY))
    traces = Kernel(setup, tracing=True).trace(0), Run(setup).finish()
    compiled, stepwise = ((np.sort(t.exits, order="order")["ended_at"] / HOUR).tolist() for t in traces)
    assert compiled == stepwise
    return [hours + (present.as_of - at(0)).total_seconds() / HOUR for hours in compiled]


@pytest.mark.parametrize(
    ("batch", "releases", "expected"),
    [
        (TRUCK, [1, 16, 17, 4 * 24 + 17], [16, 16, 40, 7 * 24 + 16]),
        (TRUCK | {"limit": 2}, [1, 2, 3, 17], [16, 16, 40, 40]),
        ({"size": 2}, [1, 3, 3, 7], [3, 3, 7, 7]),
        ({"size": 3, "max_wait": 5 * HOUR}, [1, 2, 3, 4, 8], [3, 3, 3, 9, 9]),
        ({"max_gap": 2 * HOUR}, [1, 2, 3, 6], [5, 5, 5, 8]),
    ],
)
def test_orders_leave_as_worked_out_on_paper(batch, releases, expected):
    assert done_at(model([held(batch)]), state(*map(order, "abcde", releases))) == expected


def test_a_lost_order_does_not_fill_a_batch():
    orders = order("a", 1, lost_at=2), order("b", 3), order("c", 4)
    assert done_at(model([held({"size": 2})]), state(*orders)) == [2, 4, 4]


def test_set_times_follow_the_time_zone_and_the_calendars_holidays():
    days = {"shifts": [{"start": "09:00", "end": "17:00"}], "holidays": ["2026-01-05"]}
    process = model([held(TRUCK, calendar="days")], calendars={"days": days})
    assert done_at(process, state(order("a", 1), timezone="Europe/Berlin")) == [24 + 15]


@pytest.mark.parametrize(
    ("batch", "hours"),
    [
        ({"times": ["16:00"]}, 12),
        ({"size": 5}, (5 - 1) / 2),  # (n - 1) / 2 arrivals are still to come
        ({"max_wait": 4 * HOUR}, (4 + 4 * 2) / 5),  # the first waits T, and rate x T others T / 2
    ],
)
def test_the_mean_wait_under_poisson_arrivals_meets_theory(batch, hours):
    request = ForecastRequest(warm_up=2 * DAY, horizon=7 * DAY, replications=100)
    answer = forecast(model([held(batch)], arrivals=HOURLY), state(), request)
    assert answer.lead_time_seconds.mean == pytest.approx(hours * HOUR, rel=0.025) and not answer.warnings


@pytest.mark.parametrize("batch", [{"size": 4}, {"size": 4, "max_wait": 2 * HOUR}, TRUCK | {"limit": 12}])
def test_a_probe_leaves_when_it_would_alone(batch):
    process, names = model([held(batch)], arrivals=HOURLY), ["a", "b", "c"]
    orders = list(map(order, names, [1, 1, 12]))
    together = Scenario(process, state(*orders), 30 * DAY, watch=names, probes=names)
    alone = (replace(together, state=state(o), watch=[o.id], probes=()) for o in orders)
    expected = np.hstack([replicate(set_up(each), range(30)).completions for each in alone])
    found = replicate(set_up(together), range(30)).completions
    assert found.tolist() == expected.tolist()


def placed(process, rows, now):
    events = [(name, step, None, at(start), end and at(end), None) for name, step, start, end in rows]
    return live_state(
        process, Log(pl.DataFrame(events, EVENT_SCHEMA, orient="row"), order_table([])), as_of=at(now)
    )


def test_an_open_order_waits_for_the_next_run_unless_the_last_has_taken_it():
    process = model([task("pack", fixed(1)), held(TRUCK), task("load", fixed(1))])
    present = placed(process, [("a", "pack", 14, 15), ("b", "pack", 16, 17)], now=18)
    assert [entry.positions[0].node for entry in present.orders] == ["load", "dock"]
    assert done_at(process, present) == [19, 41]


def test_an_order_that_waits_for_the_truck_is_not_taken_to_have_ended():
    nodes = [task("pack", fixed(1)), gateway("ship?", "exclusive"), held(TRUCK), task("load", fixed(1))]
    ways = [edge("ship?", "dock", 0.8), edge("ship?", "end", 0.2)]
    process = model(nodes, [*path("start", "pack", "ship?"), *ways, *path("dock", "load", "end")])
    assert len(placed(process, [("a", "pack", 1, 2)], now=15).orders) == 1


def test_work_behind_a_batch_shows_who_has_been_released():
    process = model([task("pack", fixed(1)), held({"size": 2, "max_wait": DAY}), task("bake", fixed(2))])
    rows = [("a", "pack", 0, 1), ("b", "pack", 1, 2), ("a", "bake", 2, None), ("c", "pack", 2, 3)]
    assert done_at(process, placed(process, rows, now=3)) == [4, 6, 3 + 24 + 2]


def test_a_change_adds_a_second_truck_or_batches_a_task_for_a_while():
    process = model([held({"times": ["16:00"]}), task("load", fixed(0))], arrivals=HOURLY)
    twice = {"type": "batch", "task": "load", "batch": {"times": ["04:00", "16:00"]}}
    scenarios = [
        {"name": "twice", "changes": [twice]},
        {"name": "never", "changes": [twice | {"batch": None}]},
    ]
    answer = compare(process, state(), ComparisonRequest(scenarios=scenarios, replications=30))
    assert [o.lead_time_seconds.mean / HOUR for o in answer.scenarios] == pytest.approx([12, 6, 0], abs=0.3)
    passing = {"type": "batch", "task": "load", "batch": {"size": 9}, "start": HOUR, "end": 5 * HOUR}
    present, request = state(order("a"), order("b", 2)), ForecastRequest(changes=[passing], replications=2)
    orders = forecast(model([task("load", fixed(1))]), present, request).orders
    assert [each.completion_at[0] for each in orders] == [at(1), at(6)]


def test_a_truck_that_is_too_small_is_an_overload():
    process = model([held({"times": ["16:00"], "limit": 12})], arrivals={"interarrival": fixed(1)})
    assert "'dock' needs 200%" in quote(process, state(), QuoteRequest(replications=2)).warnings[0]


@pytest.mark.parametrize("solver", ["search", "cpsat", "stn"])
def test_a_schedule_gets_the_dearer_order_onto_the_truck(solver):
    process = model([task("pack", fixed(1)), held(TRUCK)])
    present = state(order("cheap", 15, lost_at=20, profit=1), order("dear", 15, lost_at=20, profit=9), now=15)
    plan = schedule(process, present, ScheduleRequest(solver=solver, time_limit=30, replications=5))
    assert (plan.profit, plan.outlook.plan.profit.mean) == (9, 9)
    assert (plan.delays[-1].delay, plan.delays[-1].end_at.replace(second=0)) == ("dock", at(16))


def test_a_batch_that_cannot_be_planned_or_never_leaves_is_refused():
    with pytest.raises(InvalidInput, match=r"batch at 'dock'.*`max_wait`"):
        schedule(model([held({"size": 2})]), state(order("a")), ScheduleRequest())
    with pytest.raises(ValidationError, match="needs one of times"):
        model([held({"usual_wait": 1})])


def test_a_batch_survives_bpmn():
    process = model([held(TRUCK | {"size": 3}), task("load", fixed(1))])
    assert read_bpmn(write_bpmn(process)).model == process
