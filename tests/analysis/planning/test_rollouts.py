"""Choosing among candidate plans by simulation."""

import numpy as np
import pytest

from app.analysis.planning.rollouts import choose_plan
from app.scheduling import Budget, Solution, formulate
from tests.building import HOUR, fixed, model, order, state, task


def chosen(process, now, *starts, budget=None):
    """The index of the winner among plans that start the steps at these hours."""
    problem = formulate(process, now)
    modes = problem.shop.steps["first_mode"]
    solutions = [Solution.of(problem, modes, np.array(hours) * HOUR) for hours in starts]
    plan = choose_plan(solutions, process, now, budget or Budget(iterations=200), seed=0, reorder=False)
    return [solution.plan() for solution in solutions].index(plan)


@pytest.mark.parametrize(("spread", "winner"), [("PT1S", 0), ("PT15M", 1)])
def test_a_plan_that_is_best_on_mean_durations_loses_where_they_vary(spread, winner):
    """Going second, the large order is lost half of the time: 10 + 50 against a sure 100."""
    process = model([task("pack", {"type": "normal", "mean": "PT1H", "std": spread})])
    now = state(order("small", profit=10, lost_at=1.5), order("large", profit=100, lost_at=2.01))
    assert chosen(process, now, [0, 1], [1, 0]) == winner


@pytest.mark.parametrize(("value", "winner"), [(0, 0), (100, 1)])
def test_the_orders_to_come_count(value, winner):
    """An order arrives at 1.5 and is lost at 3.5. It is saved only if the long task is not begun first."""
    arrivals = {"interarrival": fixed(1.5), "value": {"type": "fixed", "value": value}}
    arrivals |= {"due_after": fixed(2), "lost_after_due": fixed(0)}
    long = [{"when": {"class": "long"}, "duration": fixed(3)}]
    short = [{"when": {"class": "short"}, "duration": fixed(2)}]
    process = model([task("pack", fixed(1), overrides=long + short)], arrivals=arrivals)
    now = state(
        order("a", order_class="long", due_at=3, lost_at=20, profit={"due": 2, "late": 1}),
        order("b", order_class="short", due_at=20, lost_at=20, profit=1),
    )
    assert chosen(process, now, [0, 3], [2, 0]) == winner


def test_with_no_time_left_the_first_plan_stands():
    process = model([task("pack", fixed(1))])
    now = state(order("a", profit=1), order("b", profit=9, lost_at=1))
    assert chosen(process, now, [0, 1], [1, 0], budget=Budget(0)) == 0
