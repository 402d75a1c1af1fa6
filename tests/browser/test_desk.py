"""A clerk's day, on a twin whose answers can be worked out by hand, and the same pages on the demo.

With SCREENSHOTS naming a folder, each stop of the walk is saved there.
"""

import os
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.building import OFFICE, at, delay, fixed, model, task

ODD = "SO/7 <b>#1</b>"


def look(page, name):
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


@pytest.fixture
def shop(client, twin):
    """On Monday at 9:00, two orders wait for Ann, who packs one in four hours. The carrier takes a day."""
    nodes = [task("Pack", fixed(4), "Ann"), delay("Carrier", fixed(24)), task("Deliver", fixed(0), "Driver")]
    process = model(nodes, agents=[{"id": "Ann", "calendar": "office"}], calendars={"office": OFFICE})
    waiting = [
        {"id": "SO-2", "released_at": at(7).isoformat(), "customer": "Baker & Sons"},
        {"id": ODD, "released_at": at(8).isoformat(), "customer": "Acme", "attributes": {"carrier": "DHL"}},
    ]
    shipped = [
        {"order_id": "SO-1", "activity": step, "completed_at": at(hour).isoformat()}
        for step, hour in (("Pack", -60), ("Deliver", -36))
    ]
    base = f"/v1/twins/{twin}"
    client.put(base, json={"clock": "replay"}).raise_for_status()
    client.put(f"{base}/model", json=process.model_dump(mode="json")).raise_for_status()
    client.post(f"{base}/events", json={"events": shipped}).raise_for_status()
    client.post(f"{base}/snapshots", json={"as_of": at(9).isoformat(), "orders": waiting}).raise_for_status()
    return twin


def test_a_clerks_day(page, client, shop):
    def promises():
        return [
            promise["order_id"] for promise in client.get(f"/v1/twins/{shop}/promises").json()["promises"]
        ]

    def quote(number):
        page.get_by_role("link", name="Quote", exact=True).click()
        page.get_by_label("Order number").fill(number)
        page.get_by_role("button", name="Get a date").click()
        return page.get_by_role("region", name="Answer")

    # A customer calls about an order.
    page.goto(f"/#/orders?twin={shop}")
    page.get_by_label("Customer").fill("acme")
    page.get_by_role("button", name="Search").click()
    page.get_by_role("region", name="Found").get_by_role("link", name=ODD).click()
    stands = page.get_by_role("region", name="Where it stands")
    expect(stands).to_contain_text("with 1 order ahead of it")
    expect(stands.locator(".stat", has_text="Expected")).to_contain_text("Tue 6 Jan")
    expect(page.get_by_role("region", name="Why")).to_contain_text("4 hours waiting its turn at Pack")
    expect(page.locator("main b")).to_have_count(0)
    look(page, "order")

    # One has shipped, and one number is mistyped.
    expect(quote("SO-1")).to_contain_text("Order SO-1 was finished on Saturday 3 January")
    expect(quote("so2").get_by_role("alert")).to_contain_text("Did you mean 'SO-2'?")
    assert promises() == []

    # A promise for an open order, and a new order that is committed. The next comes after it.
    quote("SO-2").get_by_role("button", name="Record the promise").click()
    expect(page.get_by_text("On record")).to_be_visible()
    expect(answer := quote("SO-3")).to_contain_text("Order SO-3 will be done by Wednesday 7 January")
    answer.get_by_role("button", name="Commit the order").click()
    expect(answer.locator(".pill")).to_have_text("Committed")
    look(page, "commit")
    expect(quote("SO-4").locator(".promise")).to_contain_text("17:00")
    assert promises() == ["SO-2", "SO-3"]

    # Can the new order be there by Tuesday?
    page.get_by_role("link", name="Orders", exact=True).click()
    page.get_by_role("link", name="SO-3").click()
    sooner = page.get_by_role("region", name="Can we do it sooner?")
    sooner.get_by_label("By the end of").fill("2026-01-06")
    sooner.get_by_role("button", name="Check").click()
    expect(sooner.locator(".lead .pill")).to_have_text("0%")
    expect(sooner).to_contain_text("would have a chance of 100%. That would endanger 1 promise.")
    look(page, "sooner")
    sooner.get_by_role("button", name="Expedite and promise that").click()
    expect(page.get_by_role("button", name="Stop expediting")).to_be_visible()

    # The order that pays for it heads the list, and Ann sees what comes first.
    page.get_by_role("link", name="Orders", exact=True).click()
    expect(page.locator("tbody tr").first).to_contain_text("SO-2")
    expect(page.locator("tbody tr").first.locator(".pill.bad")).to_have_text("0%")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert Path(download.value.path()).read_text().splitlines()[1].startswith("SO-2,Baker & Sons")
    look(page, "orders")
    page.get_by_role("link", name="Plan", exact=True).click()
    first = page.get_by_role("region", name="Worklist").locator("tbody tr").first
    expect(first).to_contain_text("SO-3 Expedited")


@pytest.mark.parametrize("width", [1280, 360])
def test_the_desk_on_the_demo(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto("/#/twin?twin=demo")
    expect(page.locator(".step .traffic").first).to_contain_text(re.compile(r"\d"))
    look(page, f"demo-twin-{width}")
    page.goto("/#/orders?twin=demo")
    expect(page.locator("tbody .pill").first).to_be_visible()
    look(page, f"demo-orders-{width}")
    page.locator("tbody a").first.click()
    expect(page.locator(".causes").first).to_be_visible()
    look(page, f"demo-order-{width}")
    page.goto("/#/quote?twin=demo")
    page.get_by_label("Kind of order").select_option("heavy")
    page.get_by_label("Wanted by").fill(f"{datetime.now(UTC) + timedelta(hours=12):%Y-%m-%dT%H:%M}")
    page.get_by_text("Products and attributes").click()
    page.get_by_label("Product", exact=True).fill("Bolt")
    page.get_by_role("button", name="Get a date").click()
    expect(page.locator(".causes").first).to_be_visible()
    look(page, f"demo-quote-{width}")
