"""From a file to a twin."""

from datetime import timedelta
from itertools import combinations

from playwright.sync_api import expect

from tests.building import MONDAY


def log(header, steps=3, extra=""):
    rows = [
        f"{order},Step {step + 1},Clerk {step},{MONDAY + timedelta(days=order, hours=step):%Y-%m-%d %H:%M}"
        for order in range(30)
        for step in range(steps)
    ]
    return "\n".join([header, *rows, extra]).encode()


def choose(page, name, content):
    page.goto("/#/start")
    page.get_by_label("Order table or event log").set_input_files(
        {"name": name, "mimeType": "text/csv", "buffer": content}
    )
    page.get_by_label("Time zone").select_option("Europe/Berlin")
    page.get_by_role("button", name="Read the file").click()


def test_a_log_of_25_activities_becomes_a_twin_that_fits_the_page(page, client):
    choose(page, "long process.csv", log("case,activity,resource,end", steps=25))
    expect(page.get_by_text("750 events of 30 orders")).to_be_visible()
    expect(page.get_by_label("Done by")).to_have_value("resource")
    assert client.get("/v1/twins/long-process").json()["newest_data_at"] is None
    page.get_by_role("button", name="Import and learn").click()

    expect(page.locator(".step")).to_have_count(25)
    twin = client.get("/v1/twins/long-process").json()
    assert (twin["timezone"], twin["model_version"]) == ("Europe/Berlin", 1)
    boxes = page.locator(".step > rect").evaluate_all(
        "all => all.map(r => r.getBoundingClientRect().toJSON())"
    )
    assert max(box["right"] for box in boxes) < page.viewport_size["width"]
    for a, b in combinations(boxes, 2):
        assert a["right"] < b["left"] or b["right"] < a["left"] or a["bottom"] < b["top"]


def test_unknown_headers_are_mapped_and_bad_rows_left_out_only_by_consent(page, client):
    # With one event for each order, the content does not tell the activity either.
    choose(page, "unclear.csv", log("Nr,What,Who,Stamp", steps=1, extra="99,Step 1,Clerk 0,soon"))
    expect(page.get_by_text("which column is which")).to_be_visible()
    for label, header in {"Order": "Nr", "Activity": "What", "Done by": "Who", "Completed": "Stamp"}.items():
        page.get_by_label(label, exact=True).select_option(header)
    page.get_by_role("button", name="Read it with these columns").click()
    expect(page.get_by_text("30 events of 30 orders")).to_be_visible()
    expect(page.get_by_role("cell", name="32", exact=True)).to_be_visible()
    expect(page.locator("form:invalid")).to_have_count(1)
    page.get_by_label("Leave out the 1 row").check()
    page.get_by_role("button", name="Import and learn").click()

    expect(page.locator(".step")).to_have_count(1)
    first = client.get("/v1/twins/unclear/events", params={"order_id": "0"}).json()["events"][0]
    assert (first["agent"], first["completed_at"]) == ("Clerk 0", "2026-01-04T23:00:00Z")


def test_an_order_table_with_its_lines_gives_a_promise_with_no_option(page, client):
    orders, lines = (
        ["Order No,Status,Order Date,Shipped On,Delivered On,Estimated Delivery"],
        ["Order No,SKU,Qty"],
    )
    for order in range(120):
        days = [order, order + 2, order + 8 + order % 5]
        dates = [f"{MONDAY + timedelta(day):%Y-%m-%d}" if day < 120 else "" for day in days]
        estimate = f"{MONDAY + timedelta(order + 20):%Y-%m-%d}"
        orders.append(",".join([str(order), "delivered" if dates[-1] else "open", *dates, estimate]))
        lines += [f"{order},Desk,1", f"{order},Chair,4"]
    files = [
        {"name": name, "mimeType": "text/csv", "buffer": "\n".join(rows).encode()}
        for name, rows in (("shop.csv", orders), ("lines.csv", lines))
    ]
    page.goto("/#/start")
    page.get_by_label("Order table or event log").set_input_files(files)
    page.get_by_role("button", name="Read the file").click()
    expect(page.get_by_label("Milestones")).to_have_value("Order Date, Shipped On, Delivered On")
    expect(page.get_by_text("Joined: lines.csv: Order No")).to_be_visible()
    expect(page.get_by_text("filled in after an order is placed")).to_contain_text("Status")
    page.get_by_role("button", name="Import and learn").click()

    page.wait_for_url("**/#/twin?twin=shop")
    client.put("/v1/twins/shop", json={"clock": "replay"})
    quote = client.post("/v1/twins/shop/quotes?wait=60", json={"quantiles": [0.5, 0.9]}).json()["result"]
    median, ninth_decile = (seconds / 86400 for seconds in quote["lead_time_seconds"]["quantiles"])
    assert 8.5 <= median <= 11.5 and 11 <= ninth_decile <= 14  # orders take 8 to 12 days, evenly


def test_a_mirrored_file_removes_many_orders_only_by_consent(page, client, twin, run_job):
    whole = log("case,activity,resource,end")
    run_job(twin, "imports", content=whole)
    page.goto("/#/start")
    file = {"name": f"{twin}.csv", "mimeType": "text/csv", "buffer": b"\n".join(whole.splitlines()[:61])}
    page.get_by_label("Order table or event log").set_input_files(file)
    page.get_by_role("button", name="Read the file").click()
    page.get_by_label("The stored orders").select_option("mirror")
    page.get_by_role("button", name="Read it with these columns").click()
    expect(page.get_by_text("adds 0 orders, changes 0 orders and removes 10 orders")).to_be_visible()
    expect(page.locator("form:invalid")).to_have_count(1)
    page.get_by_label("Remove these 10 orders").check()
    page.get_by_role("button", name="Import and learn").click()
    page.wait_for_url(f"**/#/twin?twin={twin}")
    assert len(client.get(f"/v1/twins/{twin}/orders").json()["orders"]) == 20


def test_a_file_that_is_no_log_is_refused_in_words(page):
    choose(page, "blank.csv", b"\n")
    expect(page.get_by_role("alert")).to_contain_text("holds no table")


def test_every_page_of_an_empty_twin_says_what_to_do(page, twin):
    for name in ("twin", "quote", "backtest", "what-if", "plan", "shop", "strategy", "jobs"):
        page.goto(f"/#/{name}?twin={twin}")
        expect(page.locator(f"nav [aria-current][href^='#/{name}']")).to_be_visible()
        expect(page.locator(".empty")).to_be_visible()
        expect(page.get_by_role("alert")).to_have_count(0)
    page.goto("/#/quote?twin=nobody")
    expect(page.get_by_role("alert")).to_contain_text("no twin named “nobody”")
