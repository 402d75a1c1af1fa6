"""Boundary timers give the results that theory does, in both engines."""

from math import exp

import numpy as np
import pytest

from app.process.state import OpenOrder, Position
from app.simulation import Kernel, Run, Scenario, replicate, set_up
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
    timer,
)


def ends(process, *orders, now=0):
    """The hour at which each order ends, on which the engines must agree."""
    setup = set_up(Scenario(process, state(*orders, now=now), 30 * DAY))
    compiled, stepwise = Kernel(setup, tracing=True).trace(0), Run(setup).finish()
    assert sorted(compiled.stays.tolist()) == sorted(stepwise.stays.tolist())
    return (now + np.sort(compiled.exits, order="order")["ended_at"] / HOUR).tolist()


def escalation(work, limit, handling, **more):
    nodes = [task("work", work), timer("late", limit, "work", **more), delay("handle", handling)]
    return model(nodes, path("start", "work", "end") + path("late", "handle", "end"))


def test_a_timer_counts_the_queue_cancels_the_work_and_frees_the_agent():
    process = escalation(fixed(2), fixed(3), fixed(10))
    # The second is cut at work and the third in the queue; the fourth starts when they have gone.
    assert ends(process, order("a"), order("b"), order("c"), order("d", 2.5)) == [2, 13, 13, 5]


def test_work_that_ends_as_the_timer_expires_is_done():
    assert ends(escalation(fixed(2), fixed(2), fixed(10)), order("a")) == [2]


def test_a_timer_that_does_not_interrupt_adds_a_branch_only_if_it_expires():
    process = escalation(fixed(2), fixed(3), fixed(2), interrupting=False)
    assert ends(process, order("a"), order("b"), order("c")) == [2, 5, 6]


def test_exponential_work_under_a_fixed_limit():
    """E[min(X, t)] = m (1 - exp(-t / m)), and the handling follows with probability exp(-t / m)."""
    process = escalation(exponential(2), fixed(3), fixed(10))
    setup = set_up(Scenario(process, state(order("a")), 30 * DAY, watch=("a",)))
    hours = replicate(setup, range(40_000), threads=1).completions / HOUR
    assert hours.mean() == pytest.approx(2 * (1 - exp(-1.5)) + 10 * exp(-1.5), rel=0.02)


def test_a_queue_with_exponential_patience_serves_the_share_of_its_birth_death_chain():
    """Each of n orders leaves at rate 1 and the one in service at 1 more: P(empty) = 1 / (e - 1)."""
    process = escalation(exponential(1), exponential(1), fixed(0))
    process = process.replace(arrivals={"interarrival": exponential(1)})
    totals = replicate(set_up(Scenario(process, state(), 2000 * DAY)), range(1)).totals[0]
    assert totals["tasks"] / totals["orders"] == pytest.approx(1 - 1 / (exp(1) - 1), rel=0.02)


def test_a_cancelled_sub_process_can_be_run_again():
    slow_once = [{"when": {"min_visit": 2}, "duration": fixed(2)}]
    nodes = [
        *(gateway("again", "exclusive"), gateway("split", "parallel"), gateway("join", "parallel")),
        *(task("a", fixed(1)), task("b", fixed(9), overrides=slow_once), delay("pause", fixed(1))),
        timer("late", fixed(3), "split", "a", "b", "join"),
    ]
    edges = path("start", "again", "split", "a", "join", "end") + path("split", "b", "join")
    assert ends(model(nodes, edges + path("late", "pause", "again")), order("x")) == [3 + 1 + 2]


def test_reminders_from_a_loop_may_pile_up():
    ninth = [[{"when": {"min_visit": 9}, "probability": p}] for p in (0, 1)]
    nodes = [
        *(task("work", fixed(2)), gateway("ok", "exclusive"), delay("remind", fixed(100))),
        timer("late", fixed(1), "work", interrupting=False),
    ]
    edges = [edge("ok", "work", 1, overrides=ninth[0]), edge("ok", "end", 0, overrides=ninth[1])]
    edges += path("start", "work", "ok") + path("late", "remind", "end")
    assert ends(model(nodes, edges), order("x")) == [8 * 2 + 1 + 100]


@pytest.mark.parametrize(
    ("now", "timers", "end"),
    [(2, {}, 13), (5, {}, 15), (2, {"late": at(-0.5)}, 12.5), (5, {"late": None}, 9)],
)
def test_an_open_orders_timer_has_run_since_it_came(now, timers, end):
    waiting = OpenOrder(order("a", -1), (Position({"work": 1}, at(0), timers=timers),))
    assert ends(escalation(fixed(4), fixed(3), fixed(10)), waiting, now=now) == [end]


@pytest.mark.parametrize(
    ("attached_to", "more", "target", "message"),
    [
        (["gone"], {}, "end", "timer 't'.*'gone'"),
        (["end"], {}, "end", "cannot be attached to 'end'"),
        (["a", "b"], {}, "end", "entered at one of them"),
        (["a"], {}, "end", "'join' can deadlock"),
        (["a"], {"interrupting": False}, "b", "would be done twice"),
    ],
)
def test_an_unsound_timer_is_refused(attached_to, more, target, message):
    nodes = [
        gateway("split", "parallel"),
        gateway("join", "parallel"),
        task("a", fixed(1)),
        task("b", fixed(1)),
    ]
    edges = path("start", "split", "a", "join", "end") + path("split", "b", "join") + path("t", target)
    with pytest.raises(ValueError, match=message):
        model([*nodes, timer("t", fixed(1), *attached_to, **more)], edges)
