"""What people, and not a simulation, have done in Tryton, read with no more rights than it takes."""

import secrets
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest

from app.erp.tryton.extraction import pull
from app.erp.tryton.records import SALE, SHIPMENT
from app.erp.tryton.sales import TrytonErp
from tests.erp.shop import SHOP, WHOLE_SALE, commands, run


@pytest.fixture
def as_member_of(tryton, session):
    def log_in(*groups):
        user, company = (
            replace(tryton, user=secrets.token_hex(4), password=secrets.token_hex()),
            session.context["company"],
        )
        ids = [group["id"] for group in session.search("res.group", [("name", "in", groups)])]
        rights = {"groups": [("add", ids)], "companies": [("add", [company])], "company": company}
        session.create("res.user", name=user.user, login=user.user, password=user.password, **rights)
        return user.session()

    return log_in


def confirmed_by_hand(erp, shipping_date):
    party, bike = erp.master.customer("1032"), erp.master.product("bike")
    lines = [
        {"type": "comment", "description": "Ring twice"},
        {"product": bike["id"], "unit": bike["sale_uom"], "quantity": 2, "unit_price": Decimal(400)},
        {"description": "Gift wrap", "quantity": 1, "unit_price": Decimal(5)},
    ]
    addresses = dict.fromkeys(("invoice_address", "shipment_address"), party["addresses."][0]["id"])
    terms = {"party": party["id"], "shipping_date": shipping_date, "invoice_method": "manual"}
    sale = erp.session.create(SALE, lines=[("create", lines)], **terms, **addresses)
    for button in ("quote", "confirm"):
        erp.session.call(SALE, button, [sale])
    return erp.session.search(SALE, [("id", "=", sale)], "number", "shipments")[0]


def test_a_sales_clerk_can_pull_what_people_entered(erp, session, as_member_of):
    sale, mistyped = (confirmed_by_hand(erp, date(year, 5, 4)) for year in (2031, 3031))
    session.call(SHIPMENT, "assign_try", sale["shipments"])
    with as_member_of("Sales") as clerk:
        log, snapshot = pull(clerk, now := datetime.now(UTC), None, "Asia/Tokyo")
    orders = {order.id: order for order in snapshot.orders}
    order = orders[sale["number"]]
    assert (order.customer, order.profit) == ("1032", 805)
    [bikes] = order.lines  # neither the comment nor the gift wrap is a product
    assert (bikes.product, bikes.quantity, bikes.attributes) == ("bike", 2, {"unit_price": 400})
    assert order.attributes["shipment_method"] == "order"
    assert order.due_at == datetime(2031, 5, 4, 14, 59, 59, tzinfo=UTC)
    assert now - timedelta(minutes=10) < order.released_at < now
    assert orders[mistyped["number"]].due_at is None
    steps = log.events.filter(order_id=order.id).select("activity", "agent").rows()
    assert steps == [("place_order", "admin"), ("create_delivery", "admin")]


@pytest.mark.parametrize("steps", [WHOLE_SALE, "order deliver cancel"])
def test_a_run_needs_no_administrator(erp, as_member_of, year, steps):
    with as_member_of("Sales", "Stock", "Accounting") as clerk:
        (theirs := TrytonErp(clerk)).provide(SHOP)
        assert run(theirs, commands(steps, year)).rejections == []
