"""What is free to promise after a pull, whatever state Tryton's goods are in."""

import secrets
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest

from app.erp.tryton.extraction import pull
from app.erp.tryton.records import MOVE, SALE, SHIPMENT
from app.erp.tryton.stock import read_stock
from app.process.stock.position import StockPosition
from tests.building import DAY, fixed
from tests.stocking import position, product
from tests.tryton.test_history import as_member_of  # noqa: F401

TRANSFER = "stock.shipment.internal"


class Goods:
    """A new product that is stocked in kilograms, and what people do with it in Tryton."""

    def __init__(self, session, customer):
        self.session, self.customer, self.name = session, customer, secrets.token_hex(4)
        self.units = {unit["symbol"]: unit["id"] for unit in session.search("product.uom", [], "symbol")}
        self.places = {zone["code"]: zone["id"] for zone in session.search("stock.location", [], "code")}
        self.template = session.create(
            "product.template",
            **dict.fromkeys(("name", "code"), self.name),
            **dict.fromkeys(("default_uom", "sale_uom", "purchase_uom"), self.units["kg"]),
            type="goods",
            salable=True,
            purchasable=True,
            products=[("create", [{}])],
        )
        self.id = session.search("product.product", [("code", "=", self.name)])[0]["id"]
        self.currency = session.search("currency.currency", [])[0]["id"]
        self.place("found", type="lost_found")

    def move(self, quantity, source, target, **more):
        price = {"unit_price": Decimal(1), "currency": self.currency} if source == "SUP" else {}
        ends = {"from_location": self.places[source], "to_location": self.places[target]}
        return {"product": self.id, "unit": self.units["kg"], "quantity": quantity, **ends, **price, **more}

    def receive(self, quantity, target="STO"):
        self.session.call(MOVE, "do", [self.session.create(MOVE, **self.move(quantity, "found", target))])

    def sell(self, quantity, unit="kg"):
        line = {"product": self.id, "unit": self.units[unit], "quantity": quantity, "unit_price": Decimal(2)}
        sale = self.session.create(
            SALE,
            party=self.customer["id"],
            invoice_method="manual",
            warehouse=self.places["WH"],
            lines=[("create", [line])],
            **dict.fromkeys(("invoice_address", "shipment_address"), self.customer["addresses."][0]["id"]),
        )
        for button in ("quote", "confirm"):
            self.session.call(SALE, button, [sale])
        return sale

    def press(self, sale, *buttons):
        """On the sale's newest shipment."""
        shipment = max(self.session.search(SALE, [("id", "=", sale)], "shipments")[0]["shipments"])
        for button in buttons:
            self.session.call(SHIPMENT, button, [shipment])
        return shipment

    def transfer(self, quantity, source, target, **dates):
        ends = {"from_location": self.places[source], "to_location": self.places[target]}
        moves = [("create", [self.move(quantity, source, target)])]
        return self.session.create(TRANSFER, moves=moves, **ends, **dates)

    def place(self, code, **values):
        self.places[code] = self.session.create("stock.location", name=code, **{"type": "storage"} | values)
        return self.places[code]

    def stock(self, warn=print):
        return read_stock(self.session, datetime.now(UTC), "UTC", None, warn).product[self.name]

    def figures(self):
        stock = self.stock()
        return stock.on_hand, [receipt.quantity for receipt in stock.receipts]

    def lines(self):
        """Those that the twin has yet to give stock to."""
        log, snapshot = pull(self.session, datetime.now(UTC), datetime.now(UTC), "UTC")
        begun = set(log.events.filter(activity="create_delivery")["order_id"])
        return [n for o in snapshot.orders if o.id not in begun for n in o.lines if n.product == self.name]

    def free(self):
        return self.stock().on_hand - sum(line.quantity for line in self.lines())


@pytest.fixture
def goods(erp, session):
    return Goods(session, erp.master.customer("1032"))


def test_stock_is_what_is_unassigned_in_storage_and_what_suppliers_will_bring(goods, as_member_of):  # noqa: F811
    goods.receive(10)
    goods.session.create(MOVE, **goods.move(20, "SUP", "IN", planned_date=date(2031, 5, 4)))
    sale = goods.sell(3)
    assert (goods.stock().on_hand, goods.free()) == (10, 7)
    goods.press(sale, "assign_try")
    before = StockPosition(**position(product(0, name=goods.name, lead_time=fixed(9))))
    with as_member_of("Sales") as clerk:
        pulled = read_stock(clerk, datetime.now(UTC), "Asia/Tokyo", before)
    found = pulled.product[goods.name]
    assert "bike" not in pulled.product  # it is consumable
    assert (found.on_hand, found.lead_time) == (7, before.products[0].lead_time)
    assert [(r.quantity, r.expected_at) for r in found.receipts] == [
        (20, datetime(2031, 5, 4, 14, 59, 59, tzinfo=UTC))
    ]


def test_a_partly_assigned_order_counts_once_at_every_step(goods):
    goods.receive(4)
    sale = goods.sell(10)
    goods.press(sale, "assign_try")
    assert goods.free() == 4 - 10
    goods.receive(11)
    for button in ("assign_try", "wait", "assign_try", "pick", "pack", "do"):
        goods.press(sale, button)
        assert goods.free() == 4 + 11 - 10, button


def test_a_back_order_claims_what_it_lacks_until_it_is_given_up(goods):
    goods.receive(4)
    sale, session, warnings = goods.sell(10), goods.session, []
    shipment = goods.press(sale, "assign_try")
    picks = [("shipment", "=", f"{SHIPMENT},{shipment}"), ("from_location", "=", goods.places["STO"])]
    [short] = session.search(MOVE, [*picks, ("state", "=", "draft")])
    session.call(MOVE, "write", [short["id"]], {"quantity": 0})
    goods.press(sale, "assign_try", "pick", "pack", "do")
    goods.receive(7)
    assert (goods.stock(warnings.append).on_hand, goods.free()) == (1, 1)
    assert any("back order" in warning for warning in warnings)
    goods.press(sale, "cancel")
    [line] = session.search("sale.line", [("sale", "=", sale)], "moves")
    session.call("sale.line", "write", [line["id"]], {"moves_ignored": [("add", [max(line["moves"])])]})
    assert goods.free() == 7


def test_a_line_is_converted_to_the_unit_of_the_stock(goods):
    goods.receive(2)
    sale = goods.sell(500, "g")
    assert [(line.quantity, line.attributes) for line in goods.lines()] == [(0.5, {"unit_price": 2000})]
    goods.press(sale, "assign_try")
    assert goods.free() == 1.5


@pytest.mark.parametrize(("own", "days"), [(None, 12), (timedelta(days=3), 3)])
def test_the_lead_time_is_the_products_or_else_the_suppliers(goods, own, days):
    def spelt(time):
        return time and {"__class__": "timedelta", "seconds": time.total_seconds()}

    party = goods.session.create("party.party", name="Mill", supplier_lead_time=spelt(timedelta(days=12)))
    terms = {"party": party, "currency": goods.currency, "lead_time": spelt(own)}
    goods.session.create("purchase.product_supplier", template=goods.template, **terms)
    assert goods.stock().lead_time.mean == days * DAY


@pytest.mark.parametrize("source", ["STO", "IN"])
def test_goods_between_shelves_stay_on_hand(goods, source):
    goods.receive(10, source)
    goods.place("shelf", parent=goods.places["STO"])
    transfer = goods.transfer(6, source, "shelf")
    for button in ("wait", "assign_try", "do"):
        goods.session.call(TRANSFER, button, [transfer])
        assert goods.figures() == (10, []), button


def test_goods_between_warehouses_are_a_receipt(goods):
    zones = {f"{kind}_location": goods.place(kind) for kind in ("input", "output", "storage")}
    goods.place("north", type="warehouse", **zones)
    goods.receive(10)
    today = datetime.now(UTC).date()
    dates = {"planned_start_date": today, "planned_date": today + timedelta(days=3)}
    transfer = goods.transfer(6, "STO", "storage", **dates)
    under_way = (4, [6])
    steps = {"wait": (10, []), "assign_try": under_way, "pack": under_way, "ship": under_way, "do": (10, [])}
    for button, expected in steps.items():
        goods.session.call(TRANSFER, button, [transfer])
        assert goods.figures() == expected, button
