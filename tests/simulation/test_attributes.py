"""Durations and routes that depend on an order's attributes and lines, and durations that move together."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.stats import kstest

from app.analysis.scenarios.changes import Automation, DurationChange, RoutingChange
from app.discovery import live_state
from app.formats.bpmn.reader import read_bpmn
from app.formats.bpmn.writer import write_bpmn
from app.process.log import Log
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder, Position
from app.scheduling.routes import Router, likeliest
from app.simulation import Scenario, replicate, set_up
from app.simulation.simpy_engine.steered import SteeredRun
from tests.building import (
    DAY,
    HOUR,
    at,
    delay,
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

LOGNORMAL = {"type": "lognormal", "mean": HOUR, "std": HOUR}
LOG_VARIANCE = np.log(2)


def hours(process, *orders, replications=1, now=0):
    start = state(*orders, now=now)
    watch = [entry.order.id for entry in start.orders]
    scenario = Scenario(process, start, 400 * DAY, watch=watch, arrivals_until=-1)
    return replicate(set_up(scenario), range(replications)).completions / HOUR


def lines(**quantities):
    return [{"product": name, "quantity": quantity} for name, quantity in quantities.items()]


def when(**attributes):
    return {"when": {"attributes": attributes}}


def packing(**more):
    overrides = [when(product="glass") | {"duration": fixed(2), "per_unit": HOUR / 50}]
    return model([task("pack", fixed(1), per_unit=HOUR / 100, overrides=overrides)], **more)


def customs(**more):
    def way(target, probability):
        return edge(
            "abroad", target, probability, overrides=[when(region="far") | {"probability": 1 - probability}]
        )

    edges = [
        edge("start", "abroad"),
        way("clear", 0),
        way("truck", 1),
        *path("clear", "end"),
        *path("truck", "end"),
    ]
    return model(
        [gateway("abroad", "exclusive"), delay("clear", fixed(9)), delay("truck", fixed(2))], edges, **more
    )


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({}, 1),
        ({"attributes": {"region": "north"}}, 2),
        ({"attributes": {"region": "west"}}, 3),
        ({"attributes": {"region": 7.0}}, 3),
        ({"attributes": {"weight": "10"}}, 4),
        ({"attributes": {"weight": 20.5}}, 1),
        ({"attributes": {"weight": "heavy"}}, 1),
        ({"attributes": {"region": "north", "rush": "True"}}, 5),
        ({"lines": lines(bolt=60, nut=40)}, 6),
        ({"lines": lines(bolt=9, glass=1)}, 7),
    ],
)
def test_conditions_take_a_value_a_set_or_a_range(terms, expected):
    conditions = [
        when(region="north"),
        when(region=["west", "7"]),
        when(weight={"min": 10, "max": 20}),
        when(region="north", rush=True),
        when(quantity={"min": 100}),
        when(product="glass"),
    ]
    overrides = [condition | {"duration": fixed(n)} for n, condition in enumerate(conditions, 2)]
    assert hours(model([delay("ship", fixed(1), overrides=overrides)]), order("a", **terms)) == expected


def test_a_large_order_takes_longer_and_holds_up_the_next():
    orders = order("a", lines=lines(bolt=5000)), order("b", lines=lines(glass=50))
    assert hours(packing(), *orders)[0] == pytest.approx([51, 54])


def test_work_in_hand_has_used_up_some_of_its_units():
    position = Position({"pack": 1}, at(0), agent="pack-agent", started_at=at(0))
    assert hours(packing(), OpenOrder(order("a", lines=lines(bolt=5000)), (position,)), now=20) == 31


def test_what_an_order_leaves_out_is_drawn_from_the_mix():
    mix = {"quantity": {"100": 3, "300": 1}, "product": {"bolt": 1, "glass": 1}}
    process = packing(arrivals={"interarrival": fixed(99), "attributes": mix})
    times = hours(process, order("a", attributes={"product": "bolt"}), replications=4000)
    assert set(times.ravel()) == {2, 4}
    assert times.mean() == pytest.approx(2.5, abs=0.05)


def test_arrivals_take_the_routes_of_their_attributes():
    process = customs(arrivals={"interarrival": fixed(10), "examples": [{"region": "far"}, {}, {}, {}]})
    exits = SteeredRun(Scenario(process, state(), 10 * HOUR * 600 - 1)).finish().exits
    assert (exits["ended_at"] - exits["released_at"] == 9 * HOUR).mean() == pytest.approx(0.25, abs=0.05)


def test_an_order_that_joins_a_steered_run_brings_its_lines():
    run = SteeredRun(Scenario(packing(), state(), DAY))
    run.release(order("a", lines=lines(bolt=400)))
    assert run.finish().exits["ended_at"] == 5 * HOUR


def test_effects_multiply_durations_and_odds():
    effects = [
        {"attribute": "seller", "factors": {"slow": 3}},
        {"attribute": "kg", "curve": [[0, 1], [10, 2]]},
    ]
    edges = [
        edge("start", "x"),
        edge("x", "ship", 0.5, effects=effects[:1]),
        edge("x", "end", 0.5),
        edge("ship", "end"),
    ]
    process = model([gateway("x", "exclusive"), delay("ship", fixed(2), effects=effects)], edges)
    times = hours(process, order("a", attributes={"seller": "slow", "kg": 5}), replications=4000)
    assert times.max() == pytest.approx(2 * 3 * 1.5)
    assert (times > 0).mean() == pytest.approx(0.75, abs=0.02)


def test_probabilities_must_add_up_for_every_value():
    overrides = [[when(kg={"min": low}) | {"probability": p}] for low, p in ((10, 0.9), (20, 0.1))]
    ways = [edge("x", to, 0.5, overrides=own) for to, own in zip(("a", "end"), overrides, strict=True)]
    with pytest.raises(ValidationError, match=r"add up to 1\.4, not 1 for kg 10"):
        model(
            [gateway("x", "exclusive"), delay("a", fixed(1))], [edge("start", "x"), *ways, edge("a", "end")]
        )


def test_changes_cover_the_part_per_unit_and_the_conditions():
    glass, far = order("a", lines=lines(glass=100)), order("a", attributes={"region": "far"})
    assert hours(DurationChange(task="pack", factor=0.5).applied_to(packing()), glass) == 2
    assert hours(Automation(task="pack").applied_to(packing()), glass) == 0
    assert (
        hours(RoutingChange(source="abroad", target="truck", probability=1).applied_to(customs()), far) == 2
    )


def test_schedules_and_placement_see_attributes():
    router = Router(packing(), at(0))
    steps = [router.route(OpenOrder(order("a", lines=lines(bolt=n))), likeliest())[0] for n in (100, 900)]
    assert [router.works[step.work].mean / HOUR for step in steps] == pytest.approx([2, 10])
    listed = [{"id": r, "released_at": at(0), "attributes": {"region": r}} for r in ("far", "near")]
    placed = live_state(customs(), Log(), as_of=at(1), snapshot=Snapshot(as_of=at(1), orders=listed))
    assert [entry.positions[0].chances for entry in placed.orders] == [{"clear": 1}, {"truck": 1}]


def test_bpmn_keeps_it_all():
    arrivals = {"interarrival": fixed(1), "attributes": {"region": {"far": 1}}, "examples": [{"kg": 2}]}
    for process in (packing(), customs(arrivals=arrivals)):
        assert read_bpmn(write_bpmn(process)).model == process


def test_slow_orders_stay_slow_and_each_step_keeps_its_distribution():
    first, second = (delay(name, LOGNORMAL, persistence=0.5) for name in "ab")
    one, both = (
        hours(model(nodes), order("o"), replications=200_000)[:, 0] for nodes in ([first], [first, second])
    )
    assert kstest(np.log(one), "norm", (-LOG_VARIANCE / 2, LOG_VARIANCE**0.5)).pvalue > 0.01
    assert np.corrcoef(np.log([one, both - one]))[0, 1] == pytest.approx(0.5, abs=0.01)


def test_a_correlated_delay_under_way_lasts_beyond_the_present():
    process = model([delay("a", exponential(1), swing=1e-9)])
    waiting = OpenOrder(order("o"), (Position({"a": 1}, at(0)),))
    assert kstest(hours(process, waiting, replications=2000, now=3)[:, 0], "expon").pvalue > 0.01


def test_orders_share_the_pace_of_their_week():
    orders = order("a"), order("b", 1), order("c", 200)
    times = hours(model([delay("d", LOGNORMAL, swing=0.3)]), *orders, replications=4000) - [0, 1, 200]
    assert np.corrcoef(np.log(times.T))[0, 1:] == pytest.approx([0.3, 0], abs=0.05)


def test_the_error_of_the_fit_is_one_factor_that_scenarios_share():
    process = model([delay("d", fixed(10), uncertainty=0.2)])
    times = hours(process, order("a"), order("b"), replications=4000)
    assert (times[:, 0] == times[:, 1]).all()
    assert (times.mean(), np.log(times).std()) == pytest.approx((10, 0.2), rel=0.03)
    halved = DurationChange(task="d", factor=0.5).applied_to(process)
    assert hours(halved, order("a"), replications=50)[:, 0] == pytest.approx(times[:50, 0] / 2)


def test_demand_swings_by_the_week():
    process = model([delay("d", fixed(0))], arrivals={"interarrival": fixed(1), "swing": 0.3})
    counts = replicate(set_up(Scenario(process, state(), 7 * DAY)), range(1000)).totals["orders"]
    assert (counts.mean(), np.log(counts).std()) == pytest.approx((168, 0.3), rel=0.06)


def test_a_rounded_delay_ends_on_a_whole_step():
    process = model([delay("d", exponential(5), rounded_to=2 * HOUR)])
    times = (
        hours(process, OpenOrder(order("o"), (Position({"d": 1}, at(0)),)), replications=200, now=2.5) + 2.5
    )
    assert times.min() == 4
    assert (times % 2 == 0).all()
