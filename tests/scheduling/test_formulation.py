"""What a plan has to respect, on problems small enough to work out by hand."""

from math import inf

import pytest

from app.process.snapshot import Availability
from app.process.state import OpenOrder, Position
from app.scheduling import Budget, Disruption, formulate, solve
from tests.building import (
    HOUR,
    OFFICE,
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


def planned(process, now, solver="auto", disruption=None, horizon=None):
    budget = Budget(60, iterations=3000)
    return solve(formulate(process, now, disruption, horizon), budget, solver).solution


def done(solution):
    return dict(zip(solution.problem.orders, solution.done_at / HOUR, strict=True))


def begun(entry, node, agent, hours_ago):
    return OpenOrder(entry, (Position({node: 1}, at(-hours_ago), agent=agent, started_at=at(-hours_ago)),))


every_solver = pytest.mark.parametrize("solver", ["search", "cpsat", "stn"])


@every_solver
def test_calendars_overtime_outages_and_delays(solver):
    """Ann is back at 14 and works 3 + 1 hours, to 34. The wait ends at 40. Bob stays late, to 43."""
    process = model(
        [task("a", fixed(4), "ann"), delay("wait", fixed(6), calendar="office"), task("b", fixed(3), "bob")],
        agents=[{"id": "ann", "calendar": "office"}, {"id": "bob", "calendar": "office", "overtime": True}],
        calendars={"office": OFFICE},
    )
    now = state(
        order("x", lost_at=72, profit=1), agents=(Availability(id="ann", available=False, until=at(14)),)
    )
    solution = planned(process, now, solver)
    assert (list(solution.starts / HOUR), list(solution.ends / HOUR)) == ([14, 34, 40], [34, 40, 43])


@every_solver
def test_a_group_works_side_by_side_and_the_least_order_is_given_up(solver):
    process = model([task("work", fixed(2), "team")], agents=[{"id": "team", "count": 2}])
    orders = [order(str(value), lost_at=3, profit=value) for value in (5, 1, 3)]
    assert done(planned(process, state(*orders), solver)) == {"5": 2, "1": inf, "3": 2}


@every_solver
@pytest.mark.parametrize(
    ("preemptible", "limits", "expected"),
    [
        (False, {}, {"slow": 3, "rush": inf}),
        (True, {}, {"slow": 7, "rush": 4}),
        (True, {"max_preemptions": 0}, {"slow": 3, "rush": inf}),
        (True, {"preemption_penalty": 11}, {"slow": 3, "rush": inf}),
        (True, {"preemption_penalty": 9, "resumption_time": HOUR}, {"slow": 8, "rush": 4}),
    ],
)
def test_limits_on_disruption(solver, preemptible, limits, expected):
    process = model([task("work", fixed(4), "ann", preemptible=preemptible)])
    slow = begun(order("slow", -1, lost_at=20, profit=5), "work", "ann", 1)
    now = state(slow, order("rush", lost_at=4, profit=10))
    assert done(planned(process, now, solver, Disruption(**limits))) == expected


def test_a_plan_allows_for_a_tasks_own_resumption_time():
    process = model([task("work", fixed(4), "ann", preemptible=True, resumption_time=HOUR)])
    slow = begun(order("slow", -1, lost_at=20, profit=5), "work", "ann", 1)
    assert done(planned(process, state(slow, order("rush", lost_at=4, profit=10)))) == {"slow": 8, "rush": 4}


@pytest.mark.parametrize(("reassign", "expected"), [(True, 3), (False, 7)])
def test_begun_work_moves_to_another_agent_only_if_allowed(reassign, expected):
    only_ann = [{"when": {"agent": "bob", "class": "rush"}, "duration": fixed(50)}]
    process = model([task("work", fixed(4), "ann", "bob", preemptible=True, overrides=only_ann)])
    slow = begun(order("slow", -1, lost_at=20, profit=5), "work", "ann", 1)
    now = state(slow, order("rush", lost_at=4, profit=10, order_class="rush"))
    assert done(planned(process, now, disruption=Disruption(reassign=reassign)))["slow"] == expected


@pytest.mark.parametrize("solver", ["auto", "search", "cpsat", "stn"])
def test_a_task_of_no_length_takes_no_time(solver):
    process = model([task("open", fixed(0), "ann"), task("work", fixed(2), "ann"), task("close", fixed(0))])
    orders = [order(str(due), due_at=due, profit={"due": 25 * due, "late": 0}) for due in (4, 2)]
    solution = planned(process, state(*orders), solver)
    assert (done(solution), solution.profit) == ({"4": 4, "2": 2}, 150)


@every_solver
@pytest.mark.parametrize(("count", "preemptible", "expected"), [(1, False, 0), (2, False, 9), (1, True, 9)])
def test_a_task_of_no_length_waits_for_a_free_seat(solver, count, preemptible, expected):
    """Ann is busy until 3, and the new order is lost unless she signs it at once."""
    steps = [task("sign", fixed(0), "ann"), task("post", fixed(3), "bob")]
    steps.append(task("file", fixed(4), "ann", preemptible=preemptible))
    now = state(begun(order("old", -1, lost_at=20), "file", "ann", 1), order("new", lost_at=7, profit=9))
    solution = planned(model(steps, agents=[{"id": "ann", "count": count}]), now, solver)
    assert (solution.profit, solution.preemptions) == (expected, preemptible)


@every_solver
def test_a_task_of_no_length_waits_for_the_shift(solver):
    """The work ends just as the office closes."""
    process = model(
        [task("work", fixed(17)), task("sign", fixed(0), "ann")],
        agents=[{"id": "ann", "calendar": "office"}],
        calendars={"office": OFFICE},
    )
    assert done(planned(process, state(order("x", lost_at=40, profit=1)), solver)) == {"x": 33}


def test_work_under_way_takes_its_expected_remainder():
    """An exponential duration forgets the time spent."""
    now = state(begun(order("x", -9), "work", "ann", 9))
    assert done(planned(model([task("work", exponential(2), "ann")]), now))["x"] == pytest.approx(2, rel=0.01)


@every_solver
def test_orders_without_terms_go_shortest_first(solver):
    overrides = [{"when": {"class": str(hours)}, "duration": fixed(hours)} for hours in (1, 2, 3)]
    orders = [order(name, order_class=name) for name in "312"]
    solution = planned(model([task("work", fixed(9), overrides=overrides)]), state(*orders), solver)
    assert done(solution) == {"1": 1, "2": 3, "3": 6}


def test_an_order_that_may_not_be_delivered_yet_makes_way():
    curve = {"early": 9, "due": 1}
    orders = order("a", earliest_at=2, due_at=3, profit=curve), order("b", due_at=30, profit=curve)
    assert done(planned(model([task("work", fixed(1))]), state(*orders))) == {"a": 2, "b": 1}


def test_a_shrinking_horizon_gives_up_what_lies_beyond_it():
    orders = state(*(order(str(value), lost_at=9, profit=value) for value in (1, 2)))
    assert done(planned(model([task("work", fixed(2))]), orders, "stn", horizon=3 * HOUR)) == {
        "1": inf,
        "2": 2,
    }


def with_rework(chance, **more):
    nodes = [gateway("again", "exclusive"), task("work", fixed(3), "ann"), gateway("good", "exclusive")]
    back = edge("good", "again", chance, **more)
    out = edge(
        "good", "end", 1 - chance, overrides=[o | {"probability": 1} for o in more.get("overrides", ())]
    )
    return model(nodes, [*path("start", "again", "work", "good"), back, out])


def test_capacity_is_reserved_for_unlikely_rework():
    """A quarter of all visits are rework, so three hours of work take four of the agent's."""
    solution = planned(with_rework(0.25), state(order("x")))
    assert solution.problem.nodes == ["work"]
    assert solution.problem.reserves["ann"] == pytest.approx(0.25, abs=0.04)
    assert done(solution)["x"] == pytest.approx(4, rel=0.06)


def test_a_likely_loop_is_planned_and_left():
    assert formulate(with_rework(0.7), state(order("x"))).nodes == ["work", "work"]


def test_the_route_follows_what_the_order_has_passed():
    never_again = [{"when": {"passed": ["work"]}, "probability": 0}]
    assert formulate(with_rework(0.9, overrides=never_again), state(order("x"))).nodes == ["work"]


@pytest.mark.parametrize("solver", ["auto", "search", "cpsat", "stn"])
def test_nothing_to_plan(solver):
    process = model([task("work", fixed(1), "ann")])
    assert planned(process, state(), solver).profit == 0
    gone = state(order("x", profit=5), agents=(Availability(id="ann", available=False),))
    assert done(planned(process, gone, solver)) == {"x": inf}
    lost = state(order("x", -5, lost_at=-1, profit={"due": 5, "lost": -2}))
    assert planned(process, lost, solver).profit == -2
