"""The demo fills every page, on a desk and on a phone."""

import pytest
from playwright.sync_api import expect

FILLINGS = {
    "twin": [".step.bottleneck", ".share meter", "text=/of \\d+ orders? with a date/"],
    "quote": ["option:text-is('heavy') >> .."],
    "what-if": ["td:has-text('A second clerk')", ".scatterlayer .js-fill", ".errorbar"],
    "plan": [".pill:text-is('Adopted')", ".barlayer .point", "[aria-label=Worklist] td"],
    "stock": ["td:text-is('Lamp')", "option:checked:text-is('Reserve inventory')"],
    "shop": [".machine .processing", ".vehicle circle", ".trip", ".barlayer .point", ".heatmaplayer image"],
    "strategy": ["td:text-is('Revenue')", ".barlayer .point"],
    "jobs": [".jobs .pill:text-is('Done')"],
    "start": [".drop"],
}


@pytest.mark.parametrize("name", FILLINGS)
def test_the_page_is_filled_and_fits_the_screen(page, name):
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto("about:blank")
        page.goto(f"/#/{name}?twin=demo")
        for selector in FILLINGS[name]:
            expect(page.locator(selector).first).to_be_attached()
        expect(page.get_by_role("alert")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_process_runs_from_left_to_right(page):
    page.goto("/#/twin?twin=demo")
    names = ["Create order", "Credit check", "Reserve inventory", "Load goods", "Goods issue"]
    expect(page.locator(".step.bottleneck")).to_be_visible()
    # In one call, since the map is drawn again when its volumes arrive.
    steps = page.locator(".step").evaluate_all(
        "all => all.map(e => [e.textContent, e.getBoundingClientRect().x])"
    )
    lefts = [next(left for text, left in steps if name in text) for name in names]
    assert lefts == sorted(set(lefts))


def test_the_kept_promises_are_real_quotes_of_the_past(page, client):
    jobs = client.get("/v1/twins/demo/jobs", params={"kind": "quote"}).json()["jobs"]
    quotes = {job["id"]: client.get(f"/v1/jobs/{job['id']}?wait=60").json()["result"] for job in jobs}
    promises = client.get("/v1/twins/demo/promises").json()["promises"]
    assert len(promises) == 40
    for promise in promises:
        quote = quotes[promise["job_id"]]
        assert (promise["promise_at"], promise["as_of"]) == (quote["promise_at"], quote["released_at"])
    page.goto("/#/twin?twin=demo")
    kept = sum(promise["status"] == "kept" for promise in promises)
    expect(page.get_by_role("region", name="Promises kept")).to_contain_text(f"40 promises made: {kept} kept")


def test_the_floor_moves_when_it_is_played(page):
    page.goto("/#/shop?twin=demo")
    page.get_by_label("Time in the shift").press("Home")
    vehicle = page.locator(".vehicle > g").first
    parked = vehicle.get_attribute("transform")
    page.get_by_role("button", name="Play").click()
    expect(vehicle).not_to_have_attribute("transform", parked)


def test_the_api_reference_needs_no_internet(page):
    page.goto("/docs")
    page.get_by_text("Promise a date for an order").click()
    expect(page.get_by_role("button", name="Try it out")).to_be_visible()
