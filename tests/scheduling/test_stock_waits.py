import pytest

from app.analysis.planning.schedule import ScheduleRequest, schedule
from tests.building import at, fixed, model, order, state, task
from tests.stocking import lines, product, receipt, stock

PROCESS = model([task("check", fixed(1)), task("pack", fixed(1), needs_stock=True)])


@pytest.mark.parametrize("solver", ["search", "cpsat", "stn"])
def test_a_plan_packs_only_what_is_there(solver):
    wanted = {"a": (0, 1), "b": (2, 1), "never": (3, 1)}
    orders = [order(name, at, lines=lines(n), lost_at=20, profit=5) for name, (at, n) in wanted.items()]
    now = state(*orders, stock=stock(product(1, receipt(1, 9))))
    plan = schedule(PROCESS, now, ScheduleRequest(solver=solver, replications=0, time_limit=2))
    assert [planned.completion_at for planned in plan.orders] == [at(2), at(10), None]
    assert [(d.order_id, d.delay, d.end_at) for d in plan.delays] == [("b", "wait for stock", at(9))]
