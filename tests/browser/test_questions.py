"""Quotes, scenarios and plans, on a twin whose answers can be worked out by hand."""

import pytest
from playwright.sync_api import expect

from tests.building import at, fixed, model, task

PACK, ANN, ORDER = "<b>Pack</b> & wrap", "<i>Ann</i>", "<u>7</u>"


@pytest.fixture
def packing(client, twin):
    """At 09:00 on a Monday in Tokyo, one order waits for the only agent, who needs two hours for each."""
    process = model([task(PACK, fixed(2), ANN)]).model_dump(mode="json")
    snapshot = {"as_of": at(0).isoformat(), "orders": [{"id": ORDER, "released_at": at(-1).isoformat()}]}
    client.put(f"/v1/twins/{twin}", json={"timezone": "Asia/Tokyo", "clock": "replay"}).raise_for_status()
    client.put(f"/v1/twins/{twin}/model", json=process).raise_for_status()
    client.post(f"/v1/twins/{twin}/snapshots", json=snapshot).raise_for_status()
    return twin


def test_a_quote_by_keyboard_is_one_sentence_in_the_twins_time(page, packing):
    page.goto(f"/#/twin?twin={packing}")
    page.get_by_role("link", name="Quote", exact=True).press("Enter")
    expect(page.get_by_label("Order number")).to_be_visible()
    page.keyboard.press("Tab")
    page.keyboard.type("SO-1\n")
    # The year is said unless it is the present one.
    sentence = r"Order SO-1 will be done by Monday 5 January( 2026)?, 13:00 Asia.Tokyo time, with 90% conf"
    expect(page.locator(f"text=/{sentence}/")).to_be_visible()
    expect(page.locator(".chart .barlayer .point").first).to_be_attached()
    page.reload()
    expect(page.locator(f"text=/{sentence}/")).to_be_visible()


@pytest.mark.parametrize(("wanted", "chance"), [("12:59", "0%"), ("13:01", "100%")])
def test_a_wanted_date_is_read_in_the_twins_time(page, packing, wanted, chance):
    page.goto(f"/#/quote?twin={packing}")
    page.get_by_label("Wanted by").fill(f"2026-01-05T{wanted}")
    page.get_by_role("button", name="Get a date").click()
    expect(page.locator(".stat", has_text="wanted date").locator("strong")).to_have_text(chance)


def test_every_kind_of_change_can_be_compared(page, client, packing):
    process = model([task(PACK, fixed(2), ANN)], arrivals={"interarrival": fixed(1000)})  # a demand to scale
    client.put(f"/v1/twins/{packing}/model", json=process.model_dump(mode="json")).raise_for_status()
    page.goto(f"/#/what-if?twin={packing}")
    kinds = page.get_by_label("What happens")
    expect(kinds.locator("option")).to_have_count(10)
    for index in range(1, 10):
        page.get_by_role("button", name="Add a scenario").click()
        kinds.last.select_option(index=index)
    page.get_by_label("Days to look ahead").fill("1")
    page.get_by_role("button", name="Compare").click()
    expect(page.get_by_role("region", name="The outcome").locator("tbody tr")).to_have_count(11)
    page.get_by_label("Differences: measure").select_option(label="Lead time")
    differences = page.get_by_role("region", name="Differences")
    expect(differences.locator("tr", has_text=f"{PACK} automated")).to_contain_text("\N{MINUS SIGN}2 hours")
    expect(differences.locator("tr", has_text="80% of the time")).to_contain_text("\N{MINUS SIGN}24 minutes")
    expect(page.locator(".legendtext", has_text=f"{ANN} is away")).to_be_visible()


def test_a_refusal_is_said_beside_the_form(page, packing):
    page.goto(f"/#/what-if?twin={packing}")
    page.get_by_label("From, in days").fill("3")
    page.get_by_label("Until, in days").fill("1")
    page.get_by_role("button", name="Compare").click()
    expect(page.get_by_role("alert")).to_contain_text("start")
    expect(page.get_by_label("From, in days")).to_have_value("3")


def test_a_plan_is_made_adopted_and_withdrawn(page, client, packing):
    page.goto(f"/#/plan?twin={packing}")
    expect(page.get_by_text("No plan yet")).to_be_visible()
    page.get_by_role("button", name="Make a new plan").click()
    page.get_by_role("button", name="Adopt this plan").click()
    worklist = page.get_by_role("region", name="Worklist")
    expect(worklist).to_contain_text("in the order of the adopted plan")
    expect(worklist.locator("tbody tr")).to_contain_text("09:00")
    assert client.get(f"/v1/twins/{packing}/plan").is_success
    expect(page.locator(".ytick")).to_have_text(ANN)
    expect(page.locator(".bartext")).to_have_text(ORDER)
    page.get_by_role("button", name="Withdraw").click()
    expect(worklist).to_contain_text("in the order of today's policy")
    assert client.get(f"/v1/twins/{packing}/plan").status_code == 404


def test_names_stay_text_on_the_twins_page(page, packing):
    page.goto(f"/#/twin?twin={packing}")
    expect(page.locator(".step title")).to_contain_text(f"{PACK}, 1 waiting")
    expect(page.get_by_role("region", name="The bottleneck")).to_contain_text(f"Automate {PACK}")
    expect(page.locator("main b, main i, main u")).to_have_count(0)
