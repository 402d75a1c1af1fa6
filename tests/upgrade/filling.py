"""Puts some of everything into a release, as its users would: over REST, MQTT and the command line."""

import json
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from random import Random

from tests.brokers import eventually
from tests.upgrade.partner import PASSWORD

DRAWN, LEARNED, TRADING = "drawn", "learned", "trading"
NOW = datetime(2026, 1, 22, 10, tzinfo=UTC)
QUOTE = {"seed": 7, "order": {"segment": "new", "due_at": "2026-01-22T14:00:00Z"}}
CARRIER_HOURS = {"post": 24, "sea": 96}
"""The median time from shipping to delivery in the trading twin."""
_MODEL = json.loads(Path(__file__).with_name("model.json").read_text())
_AWKWARD = 'tab\t line\n back\\slash \\N "é"'


class Twin:
    def __init__(self, client, name):
        self.client, self.name, self.url = client, name, f"/v1/twins/{name}"

    def send(self, method, route, body=None, **request):
        response = self.client.request(method, self.url + route, json=body, **request)
        assert response.is_success, f"{method} {route}: {response.text}"
        return response.json()

    def run(self, route, body=None, *, expect="succeeded", **request):
        """Posts a job, and returns it once it has ended."""
        job = self.ended(self.send("POST", route, body, **request))
        assert job["status"] == expect, job
        return job

    def ended(self, job):
        def poll():
            now = self.client.get(f"/v1/jobs/{job['id']}", params={"wait": 60}).raise_for_status().json()
            return now["ended_at"] and now

        return eventually(poll, patience=900)  # the worker may still be compiling

    def jobs(self):
        return self.send("GET", "/jobs")["jobs"]

    def await_rest(self):
        """Until no job and no delivery is under way, so that answers stay as they are."""
        for job in self.jobs():
            self.ended(job)
        for webhook in self.send("GET", "/webhooks")["webhooks"]:
            eventually(partial(self._has_delivered, webhook["name"]))

    def _has_delivered(self, webhook):
        deliveries = self.send("GET", f"/webhooks/{webhook}/deliveries")["deliveries"]
        return all(delivery["status"] in ("delivered", "failed") for delivery in deliveries)

    def example(self, method, route):
        """The body that the service's own OpenAPI document shows."""
        operation = self.client.get("/openapi.json").json()["paths"]["/v1/twins/{twin}" + route][method]
        return operation["requestBody"]["content"]["application/json"]["examples"]["example"]["value"]


def fill(release, client, partner, broker, folder):
    """Returns the secret of the webhook that works."""
    drawn, learned = Twin(client, DRAWN), Twin(client, LEARNED)
    for twin in (drawn, learned):
        twin.send("PUT", "", {"timezone": "Europe/Berlin", "clock": "replay"})
    drawn.send("PUT", "/model", _MODEL)
    drawn.send("PUT", "/policy", {"priority": ["due_date", "profit"]})
    _add_history(drawn)
    _add_live_link(drawn, broker)
    secret = _add_webhooks(drawn, partner)
    _add_answers(drawn)
    _add_learned_model(learned, drawn, release, folder)
    _add_erp(drawn, partner)
    _add_shop(learned)
    _add_strategy(learned)
    if release.is_since("8a50d08"):
        learned.run("/shop/dispatches")
        _add_trade(Twin(client, TRADING))
    _add_recurring_jobs(drawn)
    return secret


def _at(**offset):
    return (NOW + timedelta(**offset)).isoformat()


def _event(order, activity, agent, start, end):
    times = {"started_at": start.isoformat(), "completed_at": end and end.isoformat()}
    attributes = {"note": _AWKWARD, "weight": "2.5"}
    return {"order_id": order, "activity": activity, "agent": agent, **times, "attributes": attributes}


def _add_history(twin):
    random, events = Random(0), []
    for day in (-10, -9, -8, -7, -6, -3, -2, -1):  # working days
        for hour in range(-2, 5):
            order, start = f"SO{day}{hour:+}", NOW + timedelta(days=day, hours=hour)
            checked = start + timedelta(minutes=random.uniform(10, 30))
            packed = checked + timedelta(minutes=random.uniform(20, 60))
            events.append(_event(order, "Check", "clerks", start, checked))
            events.append(_event(order, "Pack", ["Ann", "Zoë"][hour % 2], checked, packed))
    events.append(_event("running", "Check", "clerks", NOW - timedelta(minutes=5), None))
    twin.send("POST", "/events", {"events": events})

    profit = {"early": 1100, "due": 1000, "late": 700, "final": 350, "lost": -50}
    terms = {"class": "heavy", "customer": "Müller & Söhne", "segment": "new", "profit": profit}
    orders = [
        {
            "id": "running",
            "released_at": _at(hours=-1),
            "due_at": _at(hours=5),
            "lost_at": _at(days=3),
            **terms,
        },
        {
            "id": "tight",
            "released_at": _at(minutes=-2),
            "due_at": _at(minutes=5),
            "profit": 900,
            "segment": "known",
        },
    ]
    twin.send("POST", "/snapshots", {"as_of": _at(minutes=-30), "orders": orders[:1]})
    twin.send("POST", "/snapshots", {"as_of": _at(minutes=-1), "orders": orders})


def _add_live_link(twin, broker):
    twin.send(
        "POST",
        "/arrivals",
        {"orders": [{"id": "arrived", "released_at": _at(), "due_at": _at(days=1), "segment": "known"}]},
    )
    conditions = [
        {"type": "arrival_rate", "per_hour": 1, "at": _at(), "lasts": "PT4H"},
        {"type": "processing_time", "task": "Pack", "factor": 1.5, "at": _at()},
    ]
    twin.send("POST", "/conditions", {"conditions": conditions})
    rule = {"topic": "plant/{agent}/status", "target": "agent_status", "defaults": {"lasts": "PT2H"}}
    twin.send("PUT", "/topics", {"rules": [rule]})
    # Retained, as the bridge may not have subscribed yet.
    broker.publish(("plant/Ann/status", "down"), ("plant/nobody/status", "down"), retain=True)
    eventually(lambda: twin.send("GET", "/dead-letters")["dead_letters"], patience=120)


def _add_webhooks(twin, partner):
    twin.send("PUT", "/webhooks/broken", {"url": f"http://{partner.host}/gone", "job_kinds": ["forecast"]})
    return twin.send("PUT", "/webhooks/erp", {"url": f"http://{partner.host}/hook"})["secret"]


def _add_answers(twin):
    few = {"replications": 5}
    twin.run("/quotes", {"as_of": _at(days=-1), "order": {"id": "SO-1+0"}})
    twin.run("/quotes", {"order": {"id": "promised", "profit": 1200}}, headers={"Idempotency-Key": "once"})
    twin.run("/risk-checks")
    twin.run("/forecasts", {"horizon": "P2D", **few})
    absence = {"name": "No Zoë", "changes": [{"type": "agent_out", "agent": "Zoë"}]}
    twin.run("/comparisons", {"horizon": "P2D", "scenarios": [absence], **few})
    twin.run("/bottlenecks", {"horizon": "P2D", **few})
    twin.run("/simulations", {"horizon": "P1D"})
    design = {"runs": 4, "initial": 4, "replications": 2}
    twin.run("/experiments", {"agents": {"clerks": [1, 2, 3]}, "demand": [1, 2], "horizon": "P7D", **design})
    twin.run("/schedules", {"solver": "search", "time_limit": 1, "adopt": "always", **few})


def _add_learned_model(twin, source, release, folder):
    log = folder / "log.csv"
    log.write_bytes(source.client.get(f"{source.url}/events/export").raise_for_status().content)
    release.run("import", log, "--twin", twin.name)
    file = {"params": {"filename": "orders.csv"}, "headers": {"Content-Type": "application/octet-stream"}}
    twin.run("/imports", content=log.read_bytes(), **file)
    twin.run("/imports", content=b"no,log\n1,2\n", expect="failed", **file)
    file["params"]["as_of"] = _at()
    twin.run("/snapshots/imports", content=f"order_id,released_at\nrunning,{_at(hours=-1)}\n", **file)
    twin.run("/discoveries")
    twin.run("/backtests", {"cuts": 1, "replications": 10, "quotes": 2})


def _add_erp(twin, partner):
    login = {"url": f"http://{partner.host}", "database": "sales", "user": "twin", "password": PASSWORD}
    twin.send("PUT", "/erp/tryton", login)
    twin.run("/erp/simulations", twin.example("post", "/erp/simulations") | {"max_commands": 20})
    twin.run("/erp/runs", twin.example("post", "/erp/runs") | {"commit": True})
    twin.run("/erp/sap-exports", twin.example("post", "/erp/sap-exports"))
    twin.run("/erp/extractions")


def _add_shop(twin):
    twin.send("PUT", "/shop", twin.example("put", "/shop"))
    job = {"job": "WO-7", "type": "CPP", "location": "lathe-1"}
    twin.send("POST", "/shop/snapshots", {"as_of": _at(minutes=-10), "jobs": [job]})
    failure = {"machine": "drill-1", "status": "failed", "at": _at(minutes=-5)}
    twin.send("POST", "/shop/reports", {"machines": [failure]})
    short = {"horizon": "PT10M", "replications": 2}
    twin.run("/shop/simulations", {"trace": "PT1M", **short})
    design = {"runs": 4, "initial": 4, "checks": 0}
    twin.run("/shop/fleet-sizings", {"vehicles": [2, 3, 4], "interarrivals": [30, 60], **design, **short})


def _add_strategy(twin):
    months = [{"product": "Bolt", "period": f"2025-{month:02}"} for month in range(1, 13)]
    data = {
        "products": [{"product": "Bolt", "price": 10, "delivery_cost": 7}],
        "plants": [{"plant": "North", "capacity": 500, "lead_time": 1}],
        "estimates": [month | {"estimate": 110} for month in months],
        "snapshots": [
            month | {"demand": 100 + 7 * (n % 4), "inventory": 20} for n, month in enumerate(months)
        ],
    }
    twin.send("POST", "/strategy/data", data)
    twin.send("POST", "/strategy/data", {"products": [{"product": "Bolt", "price": 11, "period": "2025-06"}]})
    twin.run("/strategy/decisions")
    twin.run("/strategy/backtests", {"samples": 2, "horizon": 2})
    twin.send("PUT", "/strategy/trigger", {"alpha": 0.4})


def _add_trade(twin):
    """Enough orders for a predictor with trees, then stock, commits and changes to orders."""
    twin.send("PUT", "", {"timezone": "Europe/Berlin", "clock": "replay"})
    twin.run("/imports", content=_order_table(), headers={"Content-Type": "text/csv"})
    twin.run("/discoveries")
    twin.send("PUT", "/stock/steps", {"tasks": ["Ship"]})
    receipt = {"id": "PO-1", "quantity": 20, "expected_at": _at(days=30)}
    bolts = {"product": "Bolt", "receipts": [receipt], "lead_time": {"type": "fixed", "value": "P60D"}}
    for days, on_hand in ((-7, 50), (0, 10)):
        twin.send("POST", "/stock", {"as_of": _at(days=days), "products": [bolts | {"on_hand": on_hand}]})

    listed = [
        {"id": name, "released_at": _at(hours=-3), "attributes": {"carrier": "post", "note": _AWKWARD}}
        for name in ("held", "cancelled", "dropped")
    ]
    twin.send("POST", "/snapshots", {"as_of": _at(hours=-2), "orders": listed})
    twin.send("POST", "/snapshots", {"as_of": _at(hours=-1), "orders": listed[:2]})
    twin.send("PATCH", "/orders/held", {"status": "on_hold", "attributes": {"note": None, "fragile": True}})
    twin.send("PATCH", "/orders/cancelled", {"status": "cancelled"})
    for name, bolts, more in (
        ("first", 6, {"expedite": "adopt"}),
        ("second", 4, {"expires_at": "2026-03-01"}),
    ):
        order = {"id": name, "customer": "Müller & Söhne", "lines": [{"product": "Bolt", "quantity": bolts}]}
        quote = twin.run("/quotes", {"order": order, "commit": True, **more})["result"]
        assert quote["committed"]
        assert quote["stock"]["in_stock"]
    twin.run("/batch-quotes", {"orders": [{"attributes": {"carrier": name}} for name in CARRIER_HOURS]})
    twin.run("/order-books")


def _order_table():
    """Transport by sea also varies more, which effects on the scale cannot say, and trees can."""
    random, rows = Random(0), ["order_id,customer,carrier,weight,Ordered,Ship,Delivered"]
    for number in range(900):
        carrier, customer = random.choice([*CARRIER_HOURS]), random.choice(["Müller & Söhne", "Acme", "Bo"])
        ordered = NOW - timedelta(days=20, hours=3 * number)
        shipped = ordered + timedelta(hours=random.uniform(1, 3))
        hours = CARRIER_HOURS[carrier] * random.lognormvariate(0, 0.4 if carrier == "sea" else 0.05)
        times = (time.isoformat() for time in (ordered, shipped, shipped + timedelta(hours=hours)))
        rows.append(",".join([f"T{number}", customer, carrier, str(random.randint(1, 40)), *times]))
    return "\n".join(rows)


def _add_recurring_jobs(twin):
    """None falls due during the tests, where its run would change the answers."""
    twin.send(
        "PUT", "/recurring-jobs/promises-at-risk", {"kind": "risk_check", "every": "PT5M", "paused": True}
    )
    replan = {"kind": "schedule", "request": {"time_limit": 1, "adopt": "if_better"}, "on": ["new_order"]}
    month = (datetime.now(UTC) + timedelta(days=180)).month
    twin.send("PUT", "/recurring-jobs/replan", replan | {"cron": f"0 6 1 {month} *"})
