"""From a folder to a twin that follows it."""

from playwright.sync_api import expect

from tests.brokers import eventually
from tests.following import order_rows


def test_a_source_is_tried_and_then_followed(page, client, service, twin):
    rows = (f"{order},{placed},{shipped or ''}" for order, placed, shipped, _ in order_rows(40))
    (folder := service.settings.data_dir / "exports").mkdir()
    (folder / "orders.csv").write_text("\n".join(["Order,Order Date,Ship Date", *rows]))
    page.goto(f"/#/sources?twin={twin}")
    page.get_by_label("System").select_option("files")
    page.get_by_label("Address").fill(str(folder))
    page.get_by_label("Orders").fill("nothing*.csv")
    page.get_by_text("More settings").click()
    page.get_by_label("As JSON").fill('{"settle": 0, "relearn": false}')
    page.get_by_role("button", name="Try it").click()
    expect(page.get_by_text("matches 'nothing*.csv'")).to_be_visible()

    page.get_by_label("Orders").fill("*.csv")
    page.get_by_role("button", name="Try it").click()
    expect(page.get_by_text("40 added")).to_be_visible()
    assert client.get(f"/v1/twins/{twin}").json()["newest_data_at"] is None
    page.get_by_role("button", name="Follow it").click()
    expect(page.get_by_text("now follows erp")).to_be_visible()
    assert client.get(f"/v1/twins/{twin}/sources/erp").json()["every"] == 900
    eventually(lambda: client.get(f"/v1/twins/{twin}").json()["newest_data_at"], 120)
    page.get_by_role("button", name="Pull now").click()
    expect(page.get_by_text("There is nothing new")).to_be_visible()
