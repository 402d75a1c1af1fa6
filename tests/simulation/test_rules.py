"""Each rule on a case small enough to work out by hand, on both engines. Times are in hours."""

from math import inf

import numpy as np
import pytest

from app.examples import example_model, example_snapshot
from app.process.model import Policy
from app.process.snapshot import Availability
from app.process.state import OpenOrder, Position, State
from app.simulation import Scenario, replicate, set_up
from app.simulation.tables import DONE, LOST
from tests.building import HOUR, OFFICE, at, delay, exponential, fixed, model, order, state, task


def ends(trace):
    """When each order is delivered; negative for when it is lost."""
    signs = {DONE: 1, LOST: -1}
    exits = np.sort(trace.exits, order="order")
    return [signs.get(row["outcome"], inf) * row["ended_at"] / HOUR for row in exits]


@pytest.mark.parametrize(
    ("priority", "deliveries", "profit"),
    [
        ("due_date", [6, 8, 10, 12, 14], 8170),
        ("fifo", [6, 8, 10, 12, 14], 8170),
        ("profit", [14, 8, 12, 10, 6], 8665),
    ],
)
def test_the_three_stage_example_earns_what_its_profit_curves_give(trace, priority, deliveries, profit):
    snapshot = example_snapshot("three-stage")
    known = example_model("three-stage").replace(policy=Policy(priority=priority))
    result = trace(known, State(snapshot.as_of, tuple(map(OpenOrder, snapshot.orders))))
    assert ends(result) == deliveries
    assert result.totals["profit"] == pytest.approx(profit, abs=0.5)


def test_work_rests_outside_the_calendar_and_a_delay_does_not(trace):
    agents = [{"id": "ann", "calendar": "office"}]
    known = model(
        [task("a", fixed(3), "ann"), delay("ship", fixed(10))], agents=agents, calendars={"office": OFFICE}
    )
    friday_at_four = 4 * 24 + 16
    assert ends(trace(known, state(order("1", friday_at_four)))) == [7 * 24 + 11 + 10]


@pytest.mark.parametrize(
    ("preemptible", "priority", "second_profit", "expected"),
    [
        (True, "profit", 2, [8, 5]),
        (True, "profit", 1, [4, 8]),
        (False, "profit", 2, [4, 8]),
        (True, "fifo", 2, [4, 8]),
    ],
)
def test_only_a_strictly_higher_priority_interrupts_and_the_work_is_kept(
    trace, preemptible, priority, second_profit, expected
):
    known = model([task("a", fixed(4), preemptible=preemptible)], policy={"priority": priority})
    assert ends(trace(known, state(order("1", profit=1), order("2", 1, profit=second_profit)))) == expected


def test_each_preemption_adds_the_resumption_time(trace):
    """The first order is put down twice, once before it has made up for the first time."""
    work = task("a", fixed(4), preemptible=True, resumption_time="PT2H")
    orders = state(order("1", profit=1), order("2", 1, profit=2), order("3", 5.5, profit=2))
    assert ends(trace(model([work], policy={"priority": "profit"}), orders)) == [16, 5, 9.5]


def test_an_order_done_exactly_at_its_last_moment_is_fulfilled(trace):
    assert ends(trace(model([task("a", fixed(4))]), state(order("1", lost_at=4)))) == [4]


def test_a_lost_order_frees_its_agent_at_once(trace):
    assert ends(trace(model([task("a", fixed(4))]), state(order("1", lost_at=1), order("2")))) == [-1, 5]


def test_an_early_order_is_delivered_at_its_earliest_date(trace):
    assert ends(trace(model([task("a", fixed(1))]), state(order("1", earliest_at=9), order("2")))) == [9, 2]


def test_an_absent_agent_comes_back(trace):
    away = Availability(id="a-agent", available=False, until=at(6))
    assert ends(trace(model([task("a", fixed(1))]), state(order("1"), agents=(away,)))) == [7]


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [("fastest_queue", [1, 2, 3, 4]), ("shortest_queue", [1, 2, 10, 20]), ("designated", [10, 20, 30, 40])],
)
def test_assignment(trace, assignment, expected):
    slow = {"id": "slow", "speed": 0.1, "serves": {"customers": ["acme"]}}
    known = model([task("a", fixed(1), "quick", "slow")], agents=[slow], policy={"assignment": assignment})
    orders = [order(str(number), customer="acme") for number in range(4)]
    assert sorted(ends(trace(known, state(*orders)))) == pytest.approx(expected)


def test_the_most_specific_override_wins(trace):
    overrides = [
        {"when": {"class": "big"}, "duration": fixed(2)},
        {"when": {"class": "big", "segment": "gold"}, "duration": fixed(3)},
    ]
    known = model([delay("wait", fixed(1), overrides=overrides)])
    orders = order("1"), order("2", order_class="big"), order("3", order_class="big", segment="gold")
    assert ends(trace(known, state(*orders))) == [1, 2, 3]


def remainders(duration, spent):
    under_way = OpenOrder(order("1", -spent), (Position({"wait": 1}, at(-spent)),))
    scenario = Scenario(model([delay("wait", duration)]), state(under_way), 10_000 * HOUR, watch=["1"])
    return replicate(set_up(scenario), range(4000)).completions[:, 0] / HOUR


def test_a_wait_under_way_draws_its_remainder():
    uniform = {"type": "uniform", "min": 0, "max": 10 * HOUR}
    assert remainders(uniform, 6).mean() == pytest.approx(2, rel=0.05)
    assert remainders(exponential(5), 100).mean() == pytest.approx(5, rel=0.05)
    assert 0 < np.median(remainders(uniform, 50)) < inf


def test_the_same_seed_gives_the_same_answer_on_one_thread_or_two():
    scenario = Scenario(example_model("order-to-cash"), state(order("1")), 100 * HOUR, seed=5)
    one, two = (replicate(set_up(scenario), range(200), threads=threads).totals for threads in (1, 2))
    assert (one == two).all()
    assert len(set(one["profit"])) == 200
