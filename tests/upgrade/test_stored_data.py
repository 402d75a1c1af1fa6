"""Each test with `upgraded` runs on a release's data folder, and again on its restored backup."""

import json

import pytest
from standardwebhooks import Webhook

from tests.brokers import eventually
from tests.upgrade.answers import content_of, losses
from tests.upgrade.filling import CARRIER_HOURS, DRAWN, LEARNED, QUOTE, Twin

# The first four have rows only while a job runs or a message waits, and the last once a job is a month old.
UNFILLED = {"uploads", "splits", "subtasks", "shop_outbox", "pruned_jobs"}


def test_the_release_filled_its_tables(stored):
    assert {table for table, rows in stored.rows.items() if not rows} <= UNFILLED


def test_no_table_lost_rows(stored, upgraded):
    now = {table: upgraded.rows.get(table, 0) for table in stored.rows.keys() - UNFILLED}
    assert not {table: (stored.rows[table], rows) for table, rows in now.items() if rows < stored.rows[table]}


def test_every_answer_of_the_release_is_contained_in_the_new_one(stored, upgraded):
    lost = []
    for url, response in upgraded.answers.items():
        if url == f"/v1/twins/{DRAWN}/strategy/trigger":
            continue  # it has stored none, so the answer only shows the defaults
        if response.is_success:
            lost += losses(stored.answers[url], content_of(response), f"{url} ")
        else:
            lost.append(f"{url} answers {response.status_code}: {response.text}")
    assert not lost, "\n".join(lost)


def test_keys_keep_their_rights(stored, upgraded):
    def status(key, method, twin):
        headers = {"Authorization": f"Bearer {stored.keys[key]}"}
        return upgraded.client.request(method, f"/v1/twins/{twin}", headers=headers).status_code

    assert status("admin", "GET", LEARNED) == 200
    assert status("bound", "GET", DRAWN) == 200
    assert status("bound", "GET", LEARNED) == 403
    assert status("bound", "PUT", DRAWN) == 403
    assert status("revoked", "GET", DRAWN) == 401
    listed = upgraded.installation.run("keys", "list", "--json")
    assert not list(losses(json.loads(stored.key_list), json.loads(listed)))


def test_the_same_seed_gives_the_same_quote(stored, upgraded):
    assert stored.quote["lead_time_seconds"]["std"] > 0
    quote = Twin(upgraded.client, DRAWN).run("/quotes", QUOTE)["result"]
    assert not list(losses(stored.quote, quote))


@pytest.mark.parametrize("carrier", CARRIER_HOURS)
def test_a_model_with_a_predictor_still_quotes(stored, trading, carrier):
    predictor = stored.answers[f"{trading.url}/model"]["predictor"]
    assert all(predictor[orders]["direct"]["trees"]["roots"] for orders in ("new_orders", "open_orders"))

    quote = trading.run("/quotes", {"order": {"attributes": {"carrier": carrier}}, "record": False})["result"]
    median_hours = quote["lead_time_seconds"]["quantiles"][1] / 3600
    assert median_hours == pytest.approx(2 + CARRIER_HOURS[carrier], rel=0.25)


def test_committed_orders_keep_their_stock(trading):
    """They took all ten bolts, so the next one comes with the receipt."""
    order = {"lines": [{"product": "Bolt"}]}
    stock = trading.run("/quotes", {"order": order, "record": False})["result"]["stock"]
    assert (stock["in_stock"], stock["lines"][0]["from_receipts"]) == (False, 1)


def test_committed_orders_keep_their_place_before_one_that_is_reported_with_an_earlier_date(trading):
    early = {"id": "early", "released_at": "2026-01-22T09:30:00Z", "lines": [{"product": "Bolt"}]}
    trading.send("POST", "/arrivals", {"orders": [early]})
    quotes = (
        trading.run("/quotes", {"order": {"id": n}, "record": False}) for n in ("first", "second", "early")
    )
    assert [quote["result"]["stock"]["in_stock"] for quote in quotes] == [True, True, False]
    trading.send("DELETE", "/orders/early")


def test_webhooks_are_signed_with_the_old_secret(stored, upgraded, partner):
    job = Twin(upgraded.client, DRAWN).run("/quotes", {"replications": 2})
    body, headers = eventually(lambda: [call for call in partner.webhooks if job["id"].encode() in call[0]])[
        0
    ]
    assert Webhook(stored.webhook_secret).verify(body, headers)["data"]["id"] == job["id"]


def test_the_tryton_link_logs_in_with_the_old_password(upgraded):
    job = Twin(upgraded.client, DRAWN).run("/erp/extractions", {"source": "tryton"})
    assert job["result"]["source"] == "tryton"


def test_a_new_twin_and_model_version_follow_the_old_ones(stored, upgraded):
    """A restore has to set the sequences that number them."""
    Twin(upgraded.client, "new").send("PUT", "")
    twin = Twin(upgraded.client, LEARNED)
    before = stored.answers[f"{twin.url}/model/versions"]["versions"]
    twin.send("PUT", "/policy", {"priority": ["shortest_remaining"]})
    assert len(twin.send("GET", "/model/versions")["versions"]) == len(before) + 1


def test_the_old_secrets_are_now_encrypted(upgraded):
    status = json.loads(upgraded.installation.run("secrets", "status", "--json"))
    assert (len(status["encrypted"]), status["unencrypted"], status["unreadable"]) == (3, [], [])
