"""From a report of the shop floor to an order at a real broker and a real webhook receiver."""

import json
from contextlib import closing

from app.jobshop.example import example_shop
from app.live.broker import BrokerConnection
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.jobs.recurring import post_due_jobs
from app.services.webhooks.deliveries import deliver_webhooks
from tests.brokers import eventually, running_bridge
from tests.receivers import receiving

SHOP = example_shop()


def test_a_report_brings_an_order_and_a_failure_cancels_it(spare_api, broker):
    with (
        receiving() as receiver,
        spare_api(allowed_hosts=receiver.host, mqtt_client_id="site", **broker.settings) as (client, backend),
        closing(BrokerConnection(backend.settings, "vehicles", persistent=False)) as vehicles,
    ):

        def send(method, route, **body):
            return client.request(method, f"/v1/twins/works{route}", json=body).raise_for_status().json()

        def finished(job):
            attempt_job(backend, job["id"], JOB_KINDS)
            return client.get(f"/v1/jobs/{job['id']}").json()["result"]

        def report(**changes):
            send("POST", "/shop/reports", **changes)
            post_due_jobs(backend)
            return finished(client.get("/v1/twins/works/recurring-jobs/dispatch").json()["last_job"])

        send("PUT", "")
        send("PUT", "/shop", **SHOP.model_dump(mode="json"))
        send("PUT", "/webhooks/floor", url=receiver.url, events=["shop.dispatch"])
        send("PUT", "/recurring-jobs/dispatch", kind="shop_dispatch", on=["floor_report"], debounce=0)
        vehicles.subscribe({"site/works/dispatch/+"})

        [order] = report(jobs=[{"job": "WO-7", "type": "CPP", "location": SHOP.inventory.id}])["decisions"]
        assert len(finished(send("POST", "/shop/dispatches", afresh=True, dry_run=True))["decisions"]) == 2
        again = finished(send("POST", "/shop/dispatches"))
        assert (again["decisions"], again["standing"]) == ([], [order])
        cancelled, new = report(machines=[{"machine": order["destination"], "status": "failed"}])["decisions"]
        assert (cancelled["action"], cancelled["id"], new["job"]) == ("cancel", order["id"], "WO-7")
        assert new["destination"] != order["destination"]

        heard = []
        with running_bridge(backend.settings):  # the orders have waited for it
            eventually(lambda: heard.extend(vehicles.receive(0.1)) or len(heard) >= 3)
        sent = [order, cancelled, new]
        assert [(m.topic, json.loads(m.payload)) for m in heard] == [
            (f"site/works/dispatch/{o['vehicle']}", o) for o in sent
        ]
        eventually(lambda: deliver_webhooks(backend) or len(receiver.calls) == 3)
        delivered = [json.loads(body) for body, _ in receiver.calls]
        assert all(news["type"] == "shop.dispatch" and news["data"] in sent for news in delivered)
