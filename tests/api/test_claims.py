"""With one bolt on hand and order A committed, nothing that comes afterwards gives that bolt to another."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.api.test_orders import Desk, iso
from tests.stocking import PACKING, lines, position, product, receipt

ONE = {"lines": lines(1)}


class Shop(Desk):
    def stock(self, hours, on_hand=1, coming=240):
        self.send("POST", "/stock", **position(product(on_hand, receipt(9, coming)), hours=hours))

    def commit(self, name, terms=ONE, **more):
        answer = self.quote(order={"id": name, **terms}, commit=True, **more)
        assert answer["committed"]
        return answer["stock"]["in_stock"]

    def in_stock(self, *names, **more):
        """Those of the orders that are told so. One that is not open is asked about as a new one."""
        orders = [{"id": name, **ONE} for name in names]
        quotes = (self.quote(order=order, record=False, explain=False, **more) for order in orders)
        return "".join(quote["order_id"] for quote in quotes if quote["stock"]["in_stock"])

    def change(self, name, **terms):
        self.send("PATCH", f"/orders/{name}", **terms)


@pytest.fixture
def shop(client, twin, run_job):
    shop = Shop(client, twin, run_job)
    shop.send("PUT", "/model", **PACKING.model_dump(mode="json"))
    shop.snapshot(6)
    shop.stock(6)
    return shop


def test_a_snapshot_that_lists_it_for_tomorrow(shop):
    assert shop.commit("A")
    shop.snapshot(7, {"id": "A", "released_at": iso(30)})
    assert (shop.in_stock("A", "B"), shop.commit("B")) == ("A", False)


def test_a_file_with_dates_alone_that_lists_another_first(shop):
    assert shop.commit("A")
    shop.snapshot(7, {"id": "B", **ONE}, {"id": "A", **ONE})
    assert shop.in_stock("A", "B") == "A"


@pytest.mark.parametrize("ending", ["cancelled", "packed"])
def test_a_correction_that_moves_the_present_behind_it(shop, ending):
    shop.events(("other", "pack", 19, 20))
    assert shop.commit("A")
    shop.send("PUT", "/orders/other/events", events=[{"activity": "pack", "completed_at": iso(2)}])
    assert (shop.get("")["newest_data_at"], shop.in_stock("A", "B")) == (iso(6), "A")
    assert shop.ids(status="open") == ["A"]
    if ending == "cancelled":
        shop.change("A", status="cancelled")
    else:
        shop.events(("A", "pack", 7, 8))
    assert shop.commit("B") == (ending == "cancelled")


def test_a_correction_does_not_move_the_present_behind_the_stock_position(shop):
    shop.stock(10, on_hand=0)
    shop.events(("other", "pack", 19, 20))
    shop.send("PUT", "/orders/other/events", events=[{"activity": "pack", "completed_at": iso(2)}])
    assert shop.in_stock("B") == ""


def test_a_commit_dated_ahead_and_a_change_of_the_clock(shop):
    shop.send("PUT", "", clock="live")
    shop.send("POST", "/stock", **position(product(1, lead_time={"type": "fixed", "value": "P9D"}), hours=6))
    assert shop.commit("A", as_of=(datetime.now(UTC) + timedelta(minutes=10)).isoformat())
    assert shop.in_stock("B", as_of=datetime.now(UTC).isoformat()) == ""
    assert (shop.commit("B"), shop.in_stock("A", "B")) == (False, "A")
    shop.send("PUT", "", clock="replay")
    assert shop.in_stock("A", "B", "C") == "A"


def test_an_arrival_dated_before_the_snapshot_in_force(shop):
    assert shop.commit("A")
    shop.send("POST", "/arrivals", orders=[{"id": "A", "released_at": iso(0)}])
    assert (shop.in_stock("A", "B"), shop.get("/orders/A")["committed"]) == ("A", False)


def test_a_delivery_dated_before_the_position_or_shown_by_snapshots_alone(shop):
    shop.stock(6, on_hand=2)
    assert shop.commit("A") and shop.commit("B")
    shop.snapshot(7, "A")
    shop.snapshot(8)
    assert shop.in_stock("C") == ""
    shop.events(("B", "pack", -1, -1))  # midnight in Berlin
    assert shop.get("/stock/availability")["products"][0]["on_hand"] == 0


def test_an_order_that_was_ahead_stays_there_but_cannot_grow(shop):
    shop.stock(6, on_hand=2)
    shop.snapshot(7, {"id": "X", **ONE})
    assert (shop.commit("A"), shop.commit("B")) == (True, False)
    shop.change("X", lines=lines(2))
    assert shop.in_stock("X", "A", "B") == "XA"


def test_an_order_that_is_opened_again_queues_behind_what_was_sold_meanwhile(shop):
    assert shop.commit("A")
    shop.snapshot(7)
    shop.change("A", status="cancelled")
    assert shop.commit("B")
    shop.change("A", status="open", at=iso(8))
    shop.snapshot(8)
    assert (shop.in_stock("A", "B"), shop.in_stock("A", "B", as_of=iso(6))) == ("B", "A")


def test_a_delivery_that_is_taken_back_returns_to_its_order(shop):
    assert shop.commit("A")
    shop.events(("A", "pack", 7, 8))
    assert not shop.commit("B")
    shop.send("PUT", "/orders/A/events", events=[])
    assert shop.in_stock("A", "B") == "A"


def test_what_an_erased_order_took_stays_off_the_shelf(shop):
    assert shop.commit("A")
    shop.events(("A", "pack", 7, 8))
    shop.send("DELETE", "/orders/A")
    assert (shop.in_stock("B"), shop.get("/stock")["products"][0]["on_hand"]) == ("", 1)
    shop.stock(9)
    assert shop.in_stock("B") == "B"


def test_a_commit_keeps_what_another_let_it_have_though_the_receipt_slips(shop):
    shop.snapshot(7, {"id": "X", "earliest_at": iso(2000), **ONE})
    assert shop.commit("A")
    shop.stock(8, coming=3000)
    assert shop.in_stock("X", "A") == "A"


@pytest.mark.parametrize("clock", ["live", "replay"])
def test_a_fresh_position_does_not_hide_that_the_orders_are_old(shop, clock):
    shop.send("PUT", "", clock=clock)
    now = datetime.now(UTC).isoformat()
    shop.send("POST", "/stock", as_of=now, products=[product(1)])
    assert "data on orders is from 2026-01-05" in shop.get("/state")["warnings"][0]
    shop.send("POST", "/snapshots", as_of=now)
    assert not shop.get("/state")["warnings"]
