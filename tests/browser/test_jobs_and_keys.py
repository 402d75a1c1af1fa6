from playwright.sync_api import expect

from app.examples import example_model
from app.services.keys import KeyRequest, create_key

MODEL = example_model("three-stage").model_dump(mode="json")


def test_a_failure_is_explained_and_a_result_downloaded(page, client, twin, run_job):
    client.put(f"/v1/twins/{twin}/model", json=MODEL)
    changes = [{"type": "agent_out", "agent": "nobody"}]
    run_job(twin, "forecasts", json={"changes": changes}, expect="failed")
    run_job(twin, "quotes")
    page.goto(f"/#/jobs?twin={twin}")
    expect(page.locator("li", has_text="Failed")).to_contain_text("agent 'nobody'")
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    assert "promise_at" in download.value.path().read_text()
    page.get_by_label("Kind of job").select_option(label="Quote")
    expect(page.locator(".jobs li")).to_have_count(1)
    page.get_by_role("link", name="Open").click()
    expect(page.locator(".promise")).to_contain_text("with 90% confidence")


def test_a_key_is_asked_for_and_its_role_holds(page, spare_api):
    with spare_api() as (client, backend):
        page.goto(str(client.base_url))
        expect(page.get_by_role("heading", name="Welcome to Ordertwin")).to_be_visible()
        client.put("/v1/twins/ours")
        client.put("/v1/twins/ours/model", json=MODEL)
        job = client.post("/v1/twins/ours/forecasts").json()  # stays queued, as this service has no workers
        keys = {
            role: create_key(backend.engine, KeyRequest(name=role, role=role)).key
            for role in ("read", "quote")
        }

        def sign_in(key):
            page.get_by_label("API key").fill(key)
            page.keyboard.press("Enter")

        page.goto(f"{client.base_url}/#/jobs")
        sign_in("otk_mistyped")
        expect(page.get_by_role("alert")).to_contain_text("unknown")
        sign_in(keys["read"])
        page.get_by_role("button", name="Cancel").click()
        expect(page.get_by_role("alert")).to_contain_text("You may not do this")
        page.get_by_role("link", name="Twin", exact=True).click()
        expect(page.get_by_text("Not checked yet")).to_have_count(2)

        page.get_by_role("button", name="Sign out").click()
        sign_in(keys["quote"])
        page.get_by_role("link", name="Jobs").click()
        page.reload()
        page.locator("li", has_text="Forecast").get_by_role("button", name="Cancel").click()
        expect(page.locator("li", has_text="Forecast")).to_contain_text("Cancelled")
        assert client.get(f"/v1/jobs/{job['id']}", headers={"X-API-Key": keys["read"]}).json()["ended_at"]
    expect(page.get_by_role("alert")).to_contain_text("Ordertwin does not answer")
