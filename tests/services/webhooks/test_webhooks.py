"""Every call goes to a receiver that the test has started on loopback."""

import json
from contextlib import closing
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from math import exp
from uuid import uuid4

import pytest
from sqlalchemy import func, update
from standardwebhooks import Webhook, WebhookVerificationError

from app.analysis.promises.risks import RiskRequest, check_risks
from app.analysis.promises.standing import Promised
from app.services.backend import Backend
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.webhooks.deliveries import deliver_webhooks
from app.settings import Settings
from app.store import webhooks
from tests.brokers import eventually
from tests.building import at, exponential, fixed, model, order, state, task
from tests.receivers import receiving


class Shop:
    """A twin in a service of its own, in which the test plays the worker and the scheduler."""

    def __init__(self, client, backend, receiver):
        self.client, self.backend, self.receiver = client, backend, receiver
        self.name = f"shop-{uuid4().hex[:8]}"
        self.base = f"/v1/twins/{self.name}"

    def send(self, method, route, **body):
        response = self.client.request(method, f"{self.base}{route}", json=body or None)
        assert response.is_success, response.text
        return response.json()

    def run(self, route, **request):
        job = self.client.post(f"{self.base}/{route}", json=request, params={"wait": 0}).json()
        attempt_job(self.backend, job["id"], JOB_KINDS)
        return self.client.get(f"/v1/jobs/{job['id']}").json()

    def deliveries(self):
        return self.send("GET", "/webhooks/erp/deliveries")["deliveries"]

    def settle(self, backend=None):
        def is_settled():
            deliver_webhooks(backend or self.backend)
            return all(delivery["status"] != "pending" for delivery in self.deliveries())

        eventually(is_settled)
        return self.deliveries()


@pytest.fixture(scope="module")
def servers(spare_api):
    quick = {"webhook_attempts": 3, "webhook_retry_seconds": 0.01}
    with receiving() as receiver, spare_api(allowed_hosts=receiver.host, **quick) as (client, backend):
        yield client, backend, receiver


@pytest.fixture
def shop(servers):
    shop = Shop(*servers)
    shop.receiver.calls.clear()
    with shop.backend.engine.begin() as db:
        db.execute(webhooks.webhooks.delete())
    shop.send("PUT", "", clock="replay")
    shop.send("PUT", "/model", **model([task("mill", fixed(2), "m")]).model_dump(mode="json"))
    shop.send("POST", "/snapshots", as_of=at(-50).isoformat())
    return shop


def test_the_end_of_a_job_is_told_with_a_signature_that_the_reference_library_accepts(shop):
    terms = {"url": shop.receiver.url, "events": ["job.ended"], "job_kinds": ["discovery"]}
    secret = shop.send("PUT", "/webhooks/erp", **terms)["secret"]
    assert shop.send("PUT", "/webhooks/erp", **terms)["secret"] == secret
    assert secret not in json.dumps(shop.send("GET", "/webhooks"))
    shop.run("risk-checks")
    job = shop.run("discoveries", as_of=at(-99).isoformat())
    shop.receiver.answers[:] = [503]
    (delivery,) = shop.settle()

    assert (delivery["status"], delivery["attempts"], delivery["error"]) == ("delivered", 2, None)
    assert [headers["webhook-id"] for _, headers in shop.receiver.calls] == [delivery["id"]] * 2
    body, headers = shop.receiver.calls[-1]
    news = Webhook(secret).verify(body, headers)
    assert (news["type"], news["twin"], job["status"]) == ("job.ended", shop.name, "failed")
    assert news["data"] == {name: job[name] for name in ("id", "kind", "status", "error")}
    with pytest.raises(WebhookVerificationError):
        Webhook(secret).verify(body.replace(b"failed", b"succeeded"), headers)


def test_a_redirect_is_not_followed_and_attempts_come_to_an_end(shop):
    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["job.ended"])
    shop.receiver.answers[:] = [307] * 3
    shop.run("risk-checks")
    (delivery,) = shop.settle()
    assert (delivery["status"], delivery["attempts"], len(shop.receiver.calls)) == ("failed", 3, 3)
    assert "redirects are not followed" in delivery["error"]
    assert shop.send("POST", "/webhooks/erp/deliveries/retry") == {"deliveries": 1}
    assert shop.settle()[0]["status"] == "delivered"


def test_a_host_is_called_only_while_it_is_allowed(shop):
    with receiving() as other:
        refusal = shop.client.put(f"{shop.base}/webhooks/erp", json={"url": other.url})
    assert (refusal.status_code, "ORDERTWIN_ALLOWED_HOSTS" in refusal.json()["detail"]) == (422, True)

    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["job.ended"])
    shop.run("risk-checks")
    with closing(Backend(shop.backend.settings.model_copy(update={"allowed_hosts": ""}))) as stricter:
        (delivery,) = shop.settle(stricter)
    assert ("not among the hosts" in delivery["error"], shop.receiver.calls) == (True, [])


def test_a_receiver_that_hangs_is_given_up(shop):
    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["job.ended"])
    shop.receiver.answers[:] = [None]
    shop.run("risk-checks")
    hasty = {"webhook_timeout_seconds": 0.3, "webhook_attempts": 1}
    with closing(Backend(shop.backend.settings.model_copy(update=hasty))) as backend:
        assert shop.settle(backend)[0]["error"] == "no answer within 0.3 seconds"
    shop.receiver.answers.clear()


def test_a_receiver_that_is_gone_is_left_alone_until_the_webhook_is_enabled(shop):
    terms = {"url": shop.receiver.url, "events": ["job.ended"]}
    assert "disabled_at" not in shop.send("PUT", "/webhooks/erp", **terms)
    for enable in (("PUT", "/webhooks/erp", terms), ("POST", "/webhooks/erp/deliveries/retry", {})):
        shop.receiver.calls.clear()
        shop.receiver.answers[:] = [410]
        for _ in range(2):
            shop.run("risk-checks")
            assert "disabled" in shop.settle()[0]["error"]
        assert len(shop.receiver.calls) == 1
        assert shop.send("GET", "/webhooks")["webhooks"][0]["disabled_at"]
        shop.send(*enable[:2], **enable[2])
        shop.run("risk-checks")
        assert shop.settle()[0]["status"] == "delivered"
    assert {delivery["status"] for delivery in shop.deliveries()} == {"delivered"}


@pytest.mark.parametrize(
    ("header", "hours"), [("7200", 2), ("date", 3), ("9" * 400, 24)], ids=["seconds", "date", "huge"]
)
def test_retry_after_holds_back_every_delivery_of_the_webhook(shop, header, hours):
    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["job.ended"])
    due = datetime.now(UTC) + timedelta(hours=hours)
    shop.receiver.answers[:] = [
        (503, {"Retry-After": format_datetime(due, True) if header == "date" else header})
    ]
    for _ in range(2):
        shop.run("risk-checks")
        deliver_webhooks(shop.backend)
    second, first = shop.deliveries()
    assert (first["attempts"], second["attempts"], len(shop.receiver.calls)) == (1, 0, 1)
    assert abs(datetime.fromisoformat(first["next_attempt_at"]) - due) < timedelta(minutes=5)


@pytest.mark.parametrize("header", ["soon", "-5", "Thu, 01 Jan 1970 00:00:00 GMT"])
def test_a_retry_after_that_asks_for_nothing_leaves_the_usual_pause(shop, header):
    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["job.ended"])
    shop.receiver.answers[:] = [(429, {"Retry-After": header})]
    shop.run("risk-checks")
    assert [(d["status"], d["attempts"]) for d in shop.settle()] == [("delivered", 2)]


def test_by_default_the_attempts_span_more_than_three_days(shop):
    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["job.ended"])
    shop.run("risk-checks")
    usual = Settings().model_dump(include={"webhook_attempts", "webhook_retry_seconds"})
    shop.receiver.answers[:] = [500] * usual["webhook_attempts"]
    span = timedelta()
    with closing(Backend(shop.backend.settings.model_copy(update=usual))) as backend:
        deliver_webhooks(backend)
        while due := shop.deliveries()[0]["next_attempt_at"]:
            span += datetime.fromisoformat(due) - datetime.now(UTC)
            with backend.engine.begin() as db:
                db.execute(update(webhooks.deliveries).values(next_attempt_at=func.now()))
            deliver_webhooks(backend)
    assert timedelta(days=3) < span < timedelta(days=4)


def test_a_promise_at_risk_is_told_once_until_it_recovers(shop):
    def warnings_after(hour, **status):
        if status:
            condition = {"type": "agent_status", "agent": "m", "at": at(hour).isoformat(), **status}
            shop.send("POST", "/conditions", conditions=[condition])
        assert shop.run("risk-checks")["status"] == "succeeded"
        return [(d["data"]["order_id"], d["data"]["expected_at"]) for d in reversed(shop.settle())]

    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["promise.at_risk"])
    assert shop.send("GET", "/recurring-jobs/promises-at-risk")["kind"] == "risk_check"
    orders = [order("tight", due_at=5), order("easy", due_at=50), order("undated")]
    shop.send(
        "POST", "/snapshots", as_of=at(0).isoformat(), orders=[o.model_dump(mode="json") for o in orders]
    )
    assert warnings_after(0) == []
    shop.run("risk-checks", promises={"easy": at(1).isoformat()})  # a supposition warns nobody
    first = [("tight", "2026-01-05T12:00:00Z")]
    assert warnings_after(0, status="down", lasts="PT10H") == warnings_after(0) == first
    assert warnings_after(1, status="up") == first
    assert warnings_after(2, status="down", lasts="PT10H") == [*first, ("tight", "2026-01-05T14:00:00Z")]
    shop.send("DELETE", "/webhooks/erp")
    assert shop.send("GET", "/recurring-jobs")["recurring_jobs"] == []


def test_a_quoted_date_is_at_risk_once_the_work_slows_down(shop):
    shop.send("PUT", "/webhooks/erp", url=shop.receiver.url, events=["promise.at_risk"])
    shop.send("POST", "/arrivals", orders=[{"id": "SO-2", "released_at": at(0).isoformat()}])
    promised = shop.run("quotes", order={"id": "SO-2"}, replications=3)["result"]["promise_at"]
    assert [(o["order_id"], o["chance"]) for o in shop.run("risk-checks")["result"]["orders"]] == [
        ("SO-2", 1)
    ]
    assert shop.settle() == []

    slow = {"type": "processing_time", "agent": "m", "factor": 2, "lasts": "PT9H"}
    shop.send("POST", "/conditions", conditions=[slow])
    shop.run("risk-checks")
    (delivery,) = shop.settle()
    told = [delivery["data"][name] for name in ("order_id", "basis", "date", "chance")]
    assert told == ["SO-2", "promise", promised, 0]


def test_the_chance_is_that_of_theory_and_a_promise_goes_before_a_due_date():
    line = model([task("mill", exponential(1), "m")], agents=[{"id": "m", "count": 2}])
    orders = state(order("A", due_at=2), order("B", due_at=2))
    risks = check_risks(line, orders, RiskRequest(replications=4000), {"B": Promised(at(1), at(1))}).orders
    assert [(risk.order_id, risk.basis) for risk in risks] == [("B", "promise"), ("A", "due_date")]
    assert [risk.chance for risk in risks] == pytest.approx([1 - exp(-1), 1 - exp(-2)], abs=0.025)
