from datetime import UTC, date, datetime
from decimal import Decimal

from app.erp.tryton.records import SHIPMENT
from app.erp.tryton.stock import read_stock
from app.process.stock.position import StockPosition
from tests.building import fixed
from tests.stocking import position, product
from tests.tryton.test_history import as_member_of  # noqa: F401


def test_stock_is_what_is_unassigned_in_storage_and_what_suppliers_will_bring(erp, session, as_member_of):  # noqa: F811
    bike, company = erp.master.product("bike"), session.context["company"]
    template = {
        "type": "goods",
        "salable": True,
        "default_uom": bike["sale_uom"],
        "sale_uom": bike["sale_uom"],
    }
    session.create("product.template", name="horn", code="horn", products=[("create", [{}])], **template)
    horn = erp.master.product("horn")["id"]
    place = {zone["code"]: zone["id"] for zone in session.search("stock.location", [], "code")}
    [firm] = session.search("company.company", [("id", "=", company)], "currency")

    def move(quantity, source, target, **more):
        price = {"unit_price": Decimal(1), "currency": firm["currency"]} if source == "SUP" else {}
        ends = {"from_location": place[source], "to_location": place[target]}
        values = {"product": horn, "unit": bike["sale_uom"], "quantity": quantity, **ends, **price, **more}
        return session.create("stock.move", company=company, **values)

    session.with_context(_skip_warnings=True).call("stock.move", "do", [move(10, "SUP", "STO")])
    move(20, "SUP", "IN", planned_date=date(2031, 5, 4))
    party = erp.master.customer("1032")
    sale = session.create(
        "sale.sale",
        party=party["id"],
        invoice_method="manual",
        lines=[
            ("create", [{"product": horn, "unit": bike["sale_uom"], "quantity": 3, "unit_price": Decimal(1)}])
        ],
        **dict.fromkeys(("invoice_address", "shipment_address"), party["addresses."][0]["id"]),
    )
    for button in ("quote", "confirm"):
        session.call("sale.sale", button, [sale])
    now, before = datetime.now(UTC), StockPosition(**position(product(0, name="horn", lead_time=fixed(9))))
    assert read_stock(session, now, "UTC", None).product["horn"].on_hand == 10
    session.call(
        SHIPMENT, "assign_try", session.search("sale.sale", [("id", "=", sale)], "shipments")[0]["shipments"]
    )
    with as_member_of("Sales") as clerk:
        [found] = read_stock(clerk, now, "Asia/Tokyo", before).products  # the bike is consumable
    assert (found.product, found.on_hand, found.lead_time) == ("horn", 7, before.products[0].lead_time)
    assert [(r.quantity, r.expected_at) for r in found.receipts] == [
        (20, datetime(2031, 5, 4, 14, 59, 59, tzinfo=UTC))
    ]
