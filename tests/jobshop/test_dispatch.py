import random
from collections import Counter

import pytest

from app.jobshop.dispatch import dispatch
from app.jobshop.snapshot import JobLocation, ShopMachineStatus, ShopSnapshot, Tracker, with_defaults
from tests.building import MONDAY

MACHINES = [{"id": name, "type": "saw", "queue_in": 1} for name in ("near", "far")]


@pytest.fixture
def decide(in_a_row):
    """Each call dispatches one state of the floor, with the orders that the call before left standing."""
    shop, standing = in_a_row(MACHINES, {"A": [("saw", 60)]}, {"count": 2}), []

    def on(jobs, afresh=False, **equipment):
        seen = [dict(zip(("job", "location", "stage"), job.split(), strict=False)) for job in jobs]
        result = dispatch(
            shop,
            with_defaults(shop, ShopSnapshot(as_of=MONDAY, jobs=seen, **equipment)),
            standing,
            afresh=afresh,
        )
        standing[:] = result.standing
        return [f"{d.action} {d.vehicle[-1]} {d.job} {d.origin} {d.destination}" for d in result.decisions]

    return on


def test_an_order_is_sent_once_and_holds_its_vehicle_and_its_place(decide):
    assert decide(["a inventory"]) == ["transport 1 a inventory near"]
    assert decide(["a inventory"], vehicles=[{"vehicle": "vehicle-2", "location": "inventory"}]) == []
    assert decide(["a vehicle-1", "b inventory", "c inventory"]) == ["transport 2 b inventory far"]
    assert decide(["a near", "b vehicle-2", "c inventory"]) == []
    assert decide(["a near processing", "b far", "c inventory"]) == ["transport 1 c inventory near"]
    assert decide(["a near queue_out", "b far", "c vehicle-1"]) == ["transport 2 a near warehouse"]
    assert decide(["b far", "c near"]) == []


def test_the_nearest_vehicle_is_sent(decide):
    parked = [{"vehicle": "vehicle-2", "location": "warehouse"}]
    assert decide(["a far queue_out"], vehicles=parked) == ["transport 2 a far warehouse"]


def test_a_failure_cancels_what_it_makes_impossible(decide):
    near, first = [{"machine": "near", "status": "failed"}], [{"vehicle": "vehicle-1", "status": "failed"}]
    decide(["a inventory"])
    assert decide(["a vehicle-1"], machines=near) == [
        "cancel 1 a inventory near",
        "transport 1 a vehicle-1 far",
    ]
    assert decide(["a vehicle-1"], machines=near, vehicles=first) == [
        "cancel 1 a vehicle-1 far",
        "transport 2 a vehicle-1 far",
    ]
    assert decide([]) == ["cancel 2 a vehicle-1 far"]
    assert decide(["b near processing"], machines=near) == ["transport 1 b near far"]
    assert decide(["b near processing"], machines=near) == []
    assert decide(["b near processing"]) == ["cancel 1 b near far"]


def test_starting_afresh_cancels_and_sends_again(decide):
    decide(["a inventory"])
    assert decide(["a inventory"], afresh=True) == [
        "cancel 1 a inventory near",
        "transport 1 a inventory near",
    ]


def test_no_vehicle_is_sent_off_shift(in_a_row):
    shop = in_a_row(
        MACHINES,
        {"A": [("saw", 60)]},
        calendar={"shifts": [{"days": ["sat"], "start": "08:00", "end": "16:00"}]},
    )
    state = with_defaults(shop, ShopSnapshot(as_of=MONDAY, jobs=[{"job": "a", "location": "inventory"}]))
    assert dispatch(shop, state).decisions == ()


@pytest.mark.parametrize("seed", range(3))
def test_a_floor_that_obeys_finishes_every_job_and_overfills_no_queue(in_a_row, seed):
    machines = [*MACHINES, {"type": "drill", "queue_in": 1}]
    routes = {"A": [("saw", 1), ("drill", 1)], "B": [("drill", 1), ("saw", 1)]}
    shop, chance, standing = in_a_row(machines, routes, {"count": 3}), random.Random(seed), ()
    tracker = Tracker(shop)
    for number in range(8):
        tracker.note(JobLocation(job=f"j{number}", type="AB"[number % 2], location="inventory"), MONDAY)
    for step in range(600):
        tracker.note(ShopMachineStatus(machine="near", status="failed" if step % 30 > 20 else "up"), MONDAY)
        state = tracker.snapshot(MONDAY)
        if not state.jobs:
            return
        standing = dispatch(shop, state, standing).standing
        assert (
            len({order.vehicle for order in standing})
            == len({order.job for order in standing})
            == len(standing)
        )
        waiting = [seen for seen in state.jobs if seen.location in shop.machine and seen.stage == "queue_in"]
        places = Counter([seen.location for seen in waiting] + [order.destination for order in standing])
        assert all(places[name] <= 1 for name in shop.machine)
        where = {seen.job: seen.location for seen in state.jobs}
        moves = [
            JobLocation(job=o.job, location=o.destination if where[o.job] == o.vehicle else o.vehicle)
            for o in standing
        ]
        moves += [
            JobLocation(job=seen.job, location=seen.location, stage="queue_out")
            for seen in waiting
            if step % 30 <= 20 or seen.location != "near"
        ]
        if moves:
            tracker.note(chance.choice(moves), MONDAY)
    pytest.fail("jobs are left on the floor")
