"""Against SAP's own OData server, CAP. The first run installs it into .ordertwin."""

import shutil
import subprocess
from pathlib import Path

import httpx
import pytest

from tests.brokers import free_port

PROJECT = Path(__file__).with_name("odata")
INSTALLED = Path(__file__).parents[2] / ".ordertwin" / "odata"
LOGIN = {"user": "twin", "password": "secret"}


@pytest.fixture(scope="module")
def server(program, listening):
    """A client that adds entities. The paging links of version 2 say localhost, so it does too."""
    shutil.copytree(PROJECT, INSTALLED, dirs_exist_ok=True)
    # No script needs to run, since SQLite comes as WebAssembly.
    install = [
        program("npm", "npm"),
        "install",
        "--ignore-scripts",
        "--no-audit",
        "--no-fund",
        "--prefer-offline",
    ]
    subprocess.run(install, cwd=INSTALLED, check=True)
    port = free_port()
    with (
        listening([program("node", "nodejs"), "serve.js", str(port)], port, cwd=INSTALLED),
        httpx.Client(
            base_url=f"http://localhost:{port}/odata/", auth=("twin", "secret"), trust_env=False, timeout=60
        ) as client,
    ):
        yield client


def add(server, path, names, *rows):
    for row in rows:
        response = server.post(f"v4/{path}", json=dict(zip(names.split(), row, strict=True)))
        assert response.is_success, response.text


@pytest.fixture(scope="module")
def shop(server):
    items = [
        {"Position": 1, "Product": "Bolt", "Quantity": 1.5},
        {"Position": 2, "Product": "Nut", "Quantity": 1200},
    ]
    rows = (
        (
            f"00{n}",
            f"2026-01-0{n}T09:30:00Z",
            f"2026-01-1{n}T10:00:00Z" if n < 5 else None,
            "2026-02-01",
            items[: n % 3],
        )
        for n in range(1, 6)
    )
    add(server, "shop/Orders", "OrderNo OrderedAt ShippedAt DueDate Items", *rows)


@pytest.mark.parametrize("version", ["v2", "v4"])
def test_both_versions_give_the_same_twin(follower, server, shop, version):
    source = {"type": "odata", "url": f"{server.base_url}{version}/shop", "timezone": "Europe/Berlin"}
    follower.put(**source, **LOGIN, tables={"orders": "Orders?$expand=Items&$filter=OrderNo ne 'a #1'"})
    follower.pull()
    steps = follower.steps()
    assert len(steps) == 5 and list(steps["005"]) == ["OrderedAt"]
    assert steps["003"] == {"OrderedAt": "2026-01-03T09:30:00Z", "ShippedAt": "2026-01-13T10:00:00Z"}
    assert follower.lines("002") == [("Bolt", 1.5), ("Nut", 1200)]
    assert follower.get("orders/002")["due_at"] == "2026-02-01T22:59:59Z"

    for change, message in [
        ({"password": "wrong"}, "answered 401"),
        ({"tables": {"orders": "Orders?$filter=Colour eq 1"}}, "Colour"),
        (
            {"tables": {"orders": [{"path": "Orders", "columns": {"id": "OrderNr"}}]}},
            "the nearest are 'OrderNo'",
        ),
    ]:
        follower.put(**source | LOGIN | {"tables": {"orders": "Orders"}} | change)
        assert message in follower.failure()


def test_the_sap_recipe_on_its_entities(follower, server):
    states = {"1": ("C", "A"), "2": ("B", "A"), "3": ("A", "A"), "4": ("C", "C"), "5": ("C", "A")}
    fields = "SalesOrder SalesOrderType SoldToParty CreationDate RequestedDeliveryDate"
    fields += " OverallTotalDeliveryStatus OverallSDDocumentRejectionSts"
    orders = ((n, "OR", "17", "2026-01-05", "2026-01-20", *state) for n, state in states.items())
    add(server, "API_SALES_ORDER_SRV/A_SalesOrder", fields, *orders)
    fields = "SalesOrder Material RequestedQuantity SalesDocumentRjcnReason"
    add(server, "API_SALES_ORDER_SRV/A_SalesOrderItem", fields, ("2", "Bolt", 3, ""), ("2", "Nut", 1, "70"))
    issued = [("2026-01-07", "12"), ("2026-01-09", "15"), (None, "5")]
    deliveries = ((day, [{"ReferenceSDDocument": n} for n in orders]) for day, orders in issued)
    add(
        server,
        "API_OUTBOUND_DELIVERY_SRV/A_OutbDeliveryHeader",
        "ActualGoodsMovementDate to_DeliveryDocumentItem",
        *deliveries,
    )
    follower.put(recipe="sap", url=f"{server.base_url}v2?sap-client=100", **LOGIN)
    follower.pull()
    shipped = {order: steps.get("shipped_at") for order, steps in follower.steps().items()}
    assert shipped == {"1": "2026-01-09T00:00:00Z", "2": None, "3": None, "5": None}
    assert follower.lines("2") == [("Bolt", 3)]


def test_the_business_central_recipe_on_its_entities(follower, server):
    lines = [{"lineType": kind, "lineObjectNumber": kind, "quantity": 2} for kind in ("Item", "Account")]
    fields = "number customerNumber orderDate requestedDeliveryDate fullyShipped salesOrderLines"
    orders = (
        (n, "C1", "2026-01-05", "2026-01-20", n == "S2", lines[n == "S4" :]) for n in ("S2", "S3", "S4")
    )
    add(server, "central/salesOrders", fields, *orders)
    shipments = ((n, "C1", "2026-01-05", "2026-01-08") for n in ("S1", "S2", "S3", ""))
    add(server, "central/salesShipments", "orderNumber customerNumber invoiceDate postingDate", *shipments)
    add(server, "central/items", "number type inventory", ("Item", "Inventory", 8), ("Advice", "Service", 0))
    follower.put(recipe="business-central", url=f"{server.base_url}v4/central", **LOGIN)
    follower.pull()
    assert {order for order, steps in follower.steps().items() if "shipped_at" not in steps} == {"S3", "S4"}
    assert (len(follower.steps()), follower.lines("S3"), [*follower.stock()]) == (4, [("Item", 2)], ["Item"])
    assert not follower.get("orders/S4").get("lines")


@pytest.mark.parametrize("version", ["v2", "v4"])
def test_dates_are_patched_under_an_etag_and_do_not_come_back(follower, server, version):
    done, name = f"{version}-done", f"{version} O'Neil & #1/2"
    rows = (
        (done, "2026-01-02T09:00:00Z", "2026-01-04T09:00:00Z", None),
        (name, "2026-01-05T23:30:00Z", None, "2026-02-01"),
    )
    add(server, "shop/Sales", "OrderNo OrderedAt ShippedAt DueDate", *rows)
    fields = {"TwinDay": "p90_on", "TwinTime": "expected_at", "TwinChance": "chance"}
    back = {"path": "Sales?$filter=OrderNo eq '{order_id}'", "fields": fields, "also_changes": ["Touched"]}
    source = {"type": "odata", "url": f"{server.base_url}{version}/shop", "timezone": "Europe/Berlin"}
    own = f"Sales?$filter=OrderNo gt '{version}' and OrderNo lt '{version}z'"
    follower.put(**source, **LOGIN, tables={"orders": own}, write_back=back, order_column="OrderNo")
    follower.draw(48, "OrderedAt", "ShippedAt")
    follower.refresh()
    assert follower.write() == {"written": 1, "waiting": 0}
    [sale] = server.get(f"v4/shop/{own} and ShippedAt eq null").json()["value"]
    assert (sale["TwinDay"], sale["TwinTime"], float(sale["TwinChance"])) == (
        "2026-01-08",
        "2026-01-07T23:30:00Z",
        1,
    )
    assert server.patch(f"v4/shop/Sales({sale['ID']})", json={"TwinDay": None}).status_code == 428
    again = follower.refresh()
    assert (again["pulled"]["orders"]["changes"]["changed"], again["changes"]) == (0, 0)
    server.delete(f"v4/shop/Sales({sale['ID']})", headers={"If-Match": "*"}).raise_for_status()
    follower.draw(72, "OrderedAt", "ShippedAt")
    follower.post("date-refreshes")
    follower.write("failed")
    assert "finds 0 entities" in follower.get("sources/erp")["failed_writes"][0]["error"]
