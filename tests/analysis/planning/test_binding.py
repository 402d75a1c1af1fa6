"""Standing promises bind every solver and the advice."""

import pytest

from app.analysis.planning.schedule import ScheduleRequest, schedule, warm_up_scheduling
from app.analysis.promises.standing import Promised
from app.simulation import Assignment
from tests.building import at, fixed, model, order, state, task

PACKING = model([task("pack", fixed(4), "ann")])
# Ann serves them in this order, and so keeps three promises. The last order pays only if it goes first.
ORDERS = state(
    *(order(name, profit=1) for name in "abc"), order("rich", due_at=4, profit={"due": 1000, "late": 0})
)
STANDING = {name: Promised(at(hour), at(hour)) for name, hour in zip("abc", (4, 8, 12), strict=True)}


def plan(standing, adopted=None, orders=ORDERS, **request):
    warm_up_scheduling()
    request = ScheduleRequest(**{"solver": "search", "replications": 10} | request)
    return schedule(PACKING, orders, request, standing=standing, adopted=adopted)


def sequence(found):
    return [task.order_id for task in found.tasks]


@pytest.mark.parametrize("solver", ["auto", "search", "cpsat", "stn"])
def test_a_solver_earns_the_most_that_the_promises_allow(solver):
    found = plan(STANDING, solver=solver, time_limit=20)
    assert (sequence(found), found.profit, found.broken_promises) == (["a", "b", "c", "rich"], 3, ())


def test_a_promise_with_time_to_spare_gives_way():
    found = plan({name: Promised(at(hour), at(hour)) for name, hour in zip("abc", (16, 8, 12), strict=True)})
    assert (sequence(found), found.broken_promises) == (["rich", "b", "c", "a"], ())
    assert found.outlook.advice == "adopt"


def test_promises_are_broken_only_on_request_and_then_by_name():
    found = plan(STANDING, break_promises=True)
    assert (sequence(found)[0], found.outlook.advised_rule.name) == ("rich", "earliest due date")
    fallen = {promise.order_id for promise in found.broken_promises}
    late = {o.id for o in found.orders if o.id in STANDING and o.completion_at > STANDING[o.id].latest}
    assert fallen == late != set()
    assert "endangers" in found.warnings[0]


def test_of_promises_that_cannot_all_be_kept_one_falls_and_is_still_planned():
    found = plan(dict.fromkeys("ab", Promised(at(4), at(4))))
    [fallen] = found.broken_promises
    assert {sequence(found)[0], fallen.order_id} == {"a", "b"}
    assert sorted(sequence(found)) == ["a", "b", "c", "rich"]


def test_a_plan_that_promises_rest_on_is_not_given_up_for_the_policy():
    adopted = {("c", "pack"): Assignment("ann", at(0))}
    found = plan({"c": Promised(at(4), at(4))}, adopted, state(*ORDERS.orders[:3]))
    assert (sequence(found)[0], found.outlook.advice) == ("c", "keep_plan")


def test_a_rule_that_would_break_promises_is_not_advised():
    outlook = plan(STANDING).outlook
    assert (outlook.rules[0].name, outlook.rules[0].profit.mean) == ("earliest due date", 1003)
    assert (outlook.advised_rule, outlook.advice) == (None, "keep_policy")
