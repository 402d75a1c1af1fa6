"""The schedule as an answer: its tasks, its outlook, and the worklists that follow from it."""

import pytest

from app.analysis.planning.plans import plan_of
from app.analysis.planning.schedule import ScheduleRequest, schedule
from app.analysis.planning.worklist import worklist
from app.process.snapshot import Availability
from app.process.state import OpenOrder, Position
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

PACKING = model([task("pack", fixed(2), "ann", preemptible=True), task("ship", fixed(1), "bob")])
BEGUN = OpenOrder(order("slow", -1, profit=1), (Position({"pack": 1}, at(-1), None, "ann", at(-1)),))
RUSH = order("rush", profit=50, lost_at=3)


def planned(process, now, adopted=None, **request):
    return schedule(process, now, ScheduleRequest(**{"replications": 5} | request), adopted=adopted)


def listed(*question):
    return [(item.order_id, item.status) for item in worklist(*question).items]


def test_tasks_and_delays_are_dated_and_an_early_order_waits():
    process = model([task("pack", fixed(1)), delay("carrier", fixed(2))])
    found = planned(process, state(order("a", earliest_at=5, profit=7)))
    assert [(t.task, t.start_at, t.end_at) for t in found.tasks] == [("pack", at(0), at(1))]
    assert [(d.delay, d.start_at, d.end_at) for d in found.delays] == [("carrier", at(1), at(3))]
    assert (found.orders[0].completion_at, found.profit) == (at(5), 7)


def test_no_orders_make_an_empty_plan():
    found = planned(PACKING, state())
    assert (found.tasks, found.profit, found.optimal, found.outlook) == ((), 0, True, None)


def test_an_order_that_nobody_can_do_is_pointed_out():
    found = planned(PACKING, state(order("a"), agents=(Availability(id="bob", available=False),)))
    assert found.orders[0].completion_at is None
    assert "nobody is there" in found.warnings[0]


def test_a_worklist_says_to_put_work_down_when_the_plan_does():
    now = state(BEGUN, RUSH)
    found = planned(PACKING, now)
    assert [(i.order_id, i.agent) for i in found.interruptions] == [("slow", "ann")]
    assert found.outlook.gain.profit.mean == 50
    assert listed(PACKING, now, "ann") == [("slow", "working"), ("rush", "ready")]
    assert listed(PACKING, now, "ann", found.tasks) == [("rush", "ready"), ("slow", "working")]
    assert listed(PACKING, now, "bob", found.tasks) == [("rush", "upcoming"), ("slow", "upcoming")]


def test_work_is_handed_over_where_another_agent_finishes_it_sooner():
    agents = [{"id": "cy", "speed": 4}]
    process, now = model([task("pack", fixed(2), "ann", "cy", preemptible=True)], agents=agents), state(BEGUN)
    tasks = planned(process, now).tasks
    assert [(t.agent, t.taken_from, t.end_at) for t in tasks] == [("cy", "ann", at(0.25))]
    assert worklist(process, now, "ann", tasks).items[0].hand_over_to == "cy"
    assert listed(process, now, "cy", tasks) == [("slow", "upcoming")]


def test_an_order_that_comes_round_again_is_on_its_second_assignment():
    edges = [*path("start", "again", "check", "good"), edge("good", "again", 0.6), edge("good", "end", 0.4)]
    process = model(
        [gateway("again", "exclusive"), task("check", fixed(1)), gateway("good", "exclusive")], edges
    )
    first, second = planned(process, state(order("a"))).tasks
    back = OpenOrder(order("a"), (Position({"check": 1}, at(1)),), {"check": 1})
    assert plan_of([first, second], state(order("a")))["a", "check"].start_at == first.start_at
    assert plan_of([first, second], state(back, now=1))["a", "check"].start_at == second.start_at


def test_the_outlook_is_the_expectation_and_not_the_paper_profit():
    """Exponential work of one hour meets a deadline of two with the chance 1 - e^-2."""
    process = model([task("pack", exponential(1))])
    found = planned(process, state(order("a", profit=100, lost_at=2)), replications=3000, time_limit=60)
    outlook = found.outlook
    assert (found.profit, outlook.plan.profit.mean) == (100, pytest.approx(86.47, abs=2))
    assert (outlook.gain.profit.low, outlook.gain.profit.high, outlook.advice) == (0, 0, "keep_policy")


def test_a_plan_that_starves_the_orders_to_come_is_advised_against():
    arrivals = {"interarrival": fixed(1), "value": {"type": "fixed", "value": 100}}
    arrivals |= {"due_after": fixed(1), "lost_after_due": fixed(0)}
    process = model([task("pack", fixed(0.5))], arrivals=arrivals, policy={"priority": "profit"})
    outlook = planned(process, state(*(order(str(n), profit=1) for n in range(8))), time_limit=0.2).outlook
    assert (outlook.advice, outlook.gain.profit.high < 0) == ("keep_policy", True)


def test_a_rule_that_does_as_well_as_the_plan_is_advised_in_its_place():
    quick = [{"when": {"class": "small"}, "duration": fixed(1)}]
    process = model([task("pack", fixed(5), overrides=quick)])
    now = state(order("big", -2), order("small", -1, order_class="small"))
    outlook = planned(process, now, time_limit=0.3).outlook
    assert (outlook.advice, outlook.gain.lead_time_seconds.mean) == ("switch_rule", -2 * HOUR)
    assert outlook.advised_rule.policy.priority == ("shortest_remaining",)
    assert "'shortest first'" in outlook.reason and outlook.plan_can_stand_in


def sized(*jobs):
    """Each job is its hours of work, and when it is due."""
    return state(*(order(str(n), due_at=due, attributes={"quantity": h}) for n, (h, due) in enumerate(jobs)))


def test_without_profits_a_plan_is_adopted_for_more_orders_on_time_than_any_rule_has():
    """Moore and Hodgson's algorithm gives up only the second order."""
    process = model([task("pack", fixed(0), per_unit=HOUR)])
    outlook = planned(process, sized((3, 3), (4, 4), (2, 5), (1, 6)), time_limit=2).outlook
    shares = {rule.name: rule.on_time_share.mean for rule in outlook.rules}
    assert shares == {"shortest first": 0.5, "earliest due date": 0.25}
    assert (outlook.advice, outlook.plan.on_time_share.mean) == ("adopt", 0.75)


def test_new_orders_go_ahead_of_those_that_are_late_in_any_case():
    arrivals = {"interarrival": fixed(2), "due_after": fixed(2)}
    process, now = model([task("pack", fixed(0), per_unit=HOUR)], arrivals=arrivals), sized(*[(2, 0)] * 5)
    found = planned(process, now, time_limit=2)
    assert {task.turn for task in found.tasks} == {"last"}
    assert (found.outlook.plan.on_time_share.mean, found.outlook.policy.on_time_share.mean) == (0.5, 0)
    later = state(*now.orders, order("new"))
    assert listed(process, later, "pack-agent", found.tasks)[0] == ("new", "ready")


def test_saving_setups_is_among_the_rules():
    process = model([task("paint", fixed(1), setup={"duration": HOUR})])
    now = state(*(order(str(n), lines=[{"product": product}]) for n, product in enumerate("abab")))
    found = planned(process, now, time_limit=2)
    assert [task.setup_seconds / HOUR for task in found.tasks] == [1, 0, 1, 0]
    assert found.outlook.advised_rule.name == "same setup, then first come, first served"


def test_called_in_capacity_is_left_out_of_the_plan_and_counts_in_the_outlook():
    agents = [{"id": "ann", "call_in": [{"above": 1, "count": 1}]}]
    found = planned(model([task("pack", fixed(1), "ann")], agents=agents), state(order("a"), order("b")))
    assert (found.tasks[-1].end_at, found.outlook.plan.lead_time_seconds.mean) == (at(2), HOUR)
    assert "`call_in`" in found.warnings[0]


def test_by_default_a_night_before_the_due_date_is_no_margin():
    """Of two orders for the day's last hours, one is due at midnight and one at 10 the next morning."""
    duration = {"type": "normal", "mean": 3.95 * HOUR, "std": HOUR / 2}
    quick = [{"when": {"class": "small"}, "duration": duration | {"mean": 3.9 * HOUR}}]
    process = model(
        [task("pack", duration, "ann", overrides=quick)],
        agents=[{"id": "ann", "calendar": "office"}],
        calendars={"office": OFFICE},
    )
    now = state(order("tonight", due_at=32), order("tomorrow", due_at=34, order_class="small"))
    bold, usual = (planned(process, now, time_limit=2, **hedge) for hedge in ({"hedge": False}, {}))
    assert [found.tasks[0].order_id for found in (bold, usual)] == ["tomorrow", "tonight"]


def test_a_better_adopted_plan_is_kept():
    now = state(BEGUN, RUSH)
    adopted = plan_of(planned(PACKING, now).tasks, now)
    outlook = planned(PACKING, now, adopted, disruption={"max_preemptions": 0}).outlook
    assert (outlook.advice, outlook.adopted_plan.profit.mean, outlook.plan.profit.mean) == (
        "keep_plan",
        51,
        1,
    )


def test_hedging_does_not_stake_a_large_order_on_the_last_minute():
    process = model([task("pack", {"type": "normal", "mean": "PT1H", "std": "PT15M"})])
    now = state(order("small", profit=10, lost_at=1.5), order("large", profit=100, lost_at=2.01))
    bold, hedged = (planned(process, now, hedge=hedge, replications=200) for hedge in (False, True))
    assert [found.tasks[0].order_id for found in (bold, hedged)] == ["small", "large"]
    assert hedged.outlook.plan.profit.low > bold.outlook.plan.profit.high
