"""The checker rejects each kind of broken plan."""

from dataclasses import replace

import numpy as np
import pytest

from app.core.compilation import NONE
from app.process.snapshot import Availability
from app.process.state import OpenOrder, Position
from app.scheduling import Disruption, Solution, formulate
from app.scheduling.checker import BrokenPlan, check, faults
from tests.building import HOUR, OFFICE, at, fixed, model, order, state, task

A_FIRST, A_SECOND, B_FIRST, B_SECOND = range(4)


def sound_plan(*, preemptible=False):
    """Ann is at work on a until 1. Bob keeps office hours, and is away until 10."""
    process = model(
        [task("first", fixed(2), "ann", preemptible=preemptible), task("second", fixed(1), "bob")],
        agents=[{"id": "bob", "calendar": "office"}],
        calendars={"office": OFFICE},
    )
    under_way = Position({"first": 1}, at(-1), agent="ann", started_at=at(-1))
    now = state(
        OpenOrder(order("a", -1, lost_at=60), (under_way,)),
        order("b", 3, lost_at=16),
        agents=(Availability(id="bob", available=False, until=at(10)),),
    )
    problem = formulate(process, now, Disruption(max_preemptions=0))
    modes = np.array([problem.modes_of(step)[0] for step in range(4)])
    return Solution.of(problem, modes, np.array([0, 10, 3, 11]) * HOUR)


def changed(plan, step, mode=None, start=None, end=None):
    modes, starts, ends = plan.modes.copy(), plan.starts.copy(), plan.ends.copy()
    modes[step] = modes[step] if mode is None else mode
    if start is not None:
        starts[step], ends[step] = start * HOUR, end * HOUR
    return replace(plan, modes=modes, starts=starts, ends=ends)


def test_a_sound_plan_passes():
    check(plan := sound_plan())
    assert list(plan.done_at / HOUR) == [11, 12]


@pytest.mark.parametrize(
    ("step", "change", "fault"),
    [
        (B_FIRST, {"start": 3, "end": 4}, "not given the working time"),
        (A_SECOND, {"start": 16.5, "end": 17.5}, "not given the working time"),
        (A_SECOND, {"start": 20, "end": 34}, "outside a shift"),
        (B_FIRST, {"start": 2, "end": 4}, "before the order is released"),
        (B_FIRST, {"start": 10, "end": 12}, "before an earlier step ends"),
        (B_SECOND, {"mode": NONE}, "other steps of the order are not"),
        (B_SECOND, {"start": 16, "end": 17}, "lost before it is done"),
        (B_SECOND, {"start": 10.5, "end": 11.5}, "'bob' has more tasks than hands"),
        (A_SECOND, {"start": 9, "end": 10}, "'bob' has more tasks than hands"),
        (A_FIRST, {"start": 1, "end": 2}, "carries on later"),
    ],
)
def test_a_broken_plan_is_rejected(step, change, fault):
    with pytest.raises(BrokenPlan, match=fault):
        check(changed(sound_plan(), step, **change))


@pytest.mark.parametrize(("hour", "sound"), [(0, True), (1, False), (2, True)])
def test_a_task_of_no_length_may_not_fall_inside_other_work(hour, sound):
    quick = [{"when": {"class": "quick"}, "duration": fixed(0)}]
    orders = state(order("long"), order("quick", order_class="quick"))
    problem = formulate(model([task("work", fixed(2), overrides=quick)]), orders)
    plan = Solution.of(problem, problem.shop.steps["first_mode"], np.array([0, hour]) * HOUR)
    assert (not list(faults(plan))) == sound


def test_an_unqualified_agent_is_rejected():
    plan = sound_plan()
    with pytest.raises(BrokenPlan, match="may not do it"):
        check(changed(plan, B_SECOND, mode=plan.modes[B_FIRST]))


@pytest.mark.parametrize(("preemptible", "fault"), [(False, "may not be interrupted"), (True, "limit is 0")])
def test_a_forbidden_interruption_is_rejected(preemptible, fault):
    plan = sound_plan(preemptible=preemptible)
    with pytest.raises(BrokenPlan, match=fault):
        check(changed(changed(plan, A_FIRST, mode=NONE), A_SECOND, mode=NONE))
