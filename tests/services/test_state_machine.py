"""Nothing is sold twice, damaged or stale. `python -m benchmarks faults` explores far more."""

from collections import Counter
from datetime import timedelta

import pytest

from benchmarks.state_machine import Shop, explore

BOLT = {"product": "Bolt", "quantity": 1}


@pytest.fixture(scope="module")
def served(spare_api):
    with spare_api() as served:
        yield served


@pytest.mark.parametrize(
    "steps",
    [
        [("change_model", 100), ("restore", 2)],
        [("import_packing", 0), ("erase", 0, False), ("erase", 0, True), ("commit", "B", "Ann", BOLT, "now")],
    ],
    ids=["a version's number comes again", "an order is erased after its delivery"],
)
def test_steps_that_a_short_run_may_miss(served, steps):
    shop = Shop(*served, has_workers=False, steps=Counter())
    shop.open_shop(bolts=1, nuts=1, first=[BOLT])
    for name, *arguments in steps:
        getattr(shop, name)(*arguments)
        shop.answers_are_true()
    shop.teardown()
    assert shop.steps["commits_in_stock"] == 1


@pytest.mark.parametrize("statuses", [["cancelled"], ["on_hold"], ["on_hold", "open"]])
@pytest.mark.parametrize("committed", ["now", "ahead"])
def test_a_status_outlasts_a_correction_that_moves_the_present_back(served, committed, statuses):
    shop = Shop(*served, has_workers=False, steps=Counter())
    shop.open_shop(bolts=2, nuts=1, first=[BOLT])
    shop.commit("late", "Ann", BOLT, committed)
    for hours, status in enumerate(statuses, 20):
        shop.other_work((shop.books.now + timedelta(hours=hours)).isoformat())
        shop.send("PATCH", "/orders/late", json={"status": status})
    shop.other_work(shop.books.now.isoformat())
    assert shop.send("GET", "/orders/late")["status"] == statuses[-1]
    shop.other_work(shop.tick())
    assert shop.send("GET", "/orders/late")["status"] == statuses[-1]
    shop.send("PATCH", "/orders/late", json={"status": "on_hold"})
    shop.books.now += timedelta(hours=24)
    shop.other_work(shop.tick())
    assert shop.send("GET", "/orders/late")["status"] == "on_hold"
    shop.teardown()


@pytest.mark.slow
def test_steps_in_any_order(served):
    assert explore(*served, has_workers=False, runs=2, steps=10, from_seed=4)["steps"] > 10
