"""Re-optimisation as an event in a simulated run."""

from dataclasses import replace

import numpy as np
import pytest

from app.analysis.planning import closed_loop
from app.analysis.planning.closed_loop import ClosedLoop, run_closed_loop
from app.examples import example_model, example_snapshot
from app.simulation import Kernel, Scenario, set_up
from tests.building import DAY, HOUR, at, fixed, model, order, state, task

PACKING = model([task("pack", fixed(2), preemptible=True)])
RUSHED = set_up(
    Scenario(PACKING, state(order("slow", profit=1), order("rush", 1, profit=50, lost_at=3.5)), DAY)
)
BUSY = Scenario(example_model("order-to-cash"), state(), 2 * DAY, arrivals_until=6 * HOUR)


def test_it_earns_the_papers_optimum():
    orders = state(*example_snapshot("three-stage").orders)
    setup = set_up(Scenario(example_model("three-stage"), orders, 20 * HOUR))
    loop = ClosedLoop(solve_time=0, iterations=20_000, time_limit=60)
    assert run_closed_loop(setup, loop).trace.totals["profit"] == pytest.approx(8810)


@pytest.mark.parametrize(
    ("loop", "profit"),
    [
        ({"solve_time": "PT20M"}, 51),
        ({"solve_time": "PT40M"}, 1),
        ({"on_arrival": False, "every": "PT80M"}, 51),
        ({"on_arrival": False, "every": "PT100M"}, 1),
        ({"disruption": {"max_preemptions": 0}}, 1),
    ],
)
def test_a_rush_order_is_saved_only_by_a_plan_that_comes_within_half_an_hour(loop, profit):
    assert run_closed_loop(RUSHED, ClosedLoop(time_limit=60, **loop)).trace.totals["profit"] == profit


def test_a_change_to_the_process_calls_for_a_plan():
    """At half the speed there is time for only one of the two, so the dear one must take over."""
    slowed = PACKING.replace(agents=[{"id": "pack-agent", "speed": 0.5}])
    orders = state(order("cheap", profit=1, lost_at=3.5), order("dear", profit=50, lost_at=5.5))
    setup = set_up(Scenario(PACKING, orders, DAY, later_models={at(1): slowed}))
    closed = run_closed_loop(setup, ClosedLoop(time_limit=60))
    assert (len(closed.solves), closed.trace.totals["profit"]) == (2, 50)


@pytest.mark.parametrize("rollouts", [0, 4])
def test_it_meets_the_kernels_orders_and_is_repeatable(rollouts):
    setup, loop = set_up(BUSY), ClosedLoop(iterations=100, time_limit=60, rollouts=rollouts)
    first, second = (run_closed_loop(setup, loop, 3).trace for _ in "ab")
    assert np.array_equal(first.stays, second.stays)
    assert first.orders() == Kernel(setup, tracing=True).trace(3).orders()


@pytest.mark.parametrize("rollouts", [0, 4])
def test_the_optimiser_sees_nothing_of_the_future(monkeypatch, rollouts):
    """Two runs that differ only after some time show it the same states until then."""
    formulate = closed_loop.formulate

    def states_seen(scenario):
        seen = []
        monkeypatch.setattr(closed_loop, "formulate", lambda m, s, *r: seen.append(s) or formulate(m, s, *r))
        run_closed_loop(set_up(scenario), ClosedLoop(iterations=100, time_limit=60, rollouts=rollouts))
        return seen

    short, long = states_seen(BUSY), states_seen(replace(BUSY, arrivals_until=9 * HOUR))
    assert 1 < len(short) < len(long) and short == long[: len(short)]
    assert all(entry.order.released_at <= seen.as_of for seen in long for entry in seen.orders)
