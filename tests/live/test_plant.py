import json
import time
from dataclasses import replace
from threading import Thread

import pytest
from polars.testing import assert_frame_equal

from app.analysis.scenarios.builder import WhatIf, scenario_of
from app.analysis.scenarios.conditions import AgentStatus, Staffing
from app.core.errors import InvalidInput
from app.examples import example_model
from app.live.plant import Plant, PlantRequest
from app.process.log import Event
from app.process.orders import Order, OrderTerms
from app.simulation import Run, set_up
from app.simulation.simpy_engine.steered import SteeredRun
from tests.brokers import eventually, running_bridge
from tests.building import HOUR, at, exponential, fixed, model, order, state, task

FLAT_OUT = 1e12
SHOP = example_model("coffee-shop")


def reports_of(plant):
    return [report for step in plant.steps() for report in step]


def completions(reports):
    return {
        (r.order_id, r.activity): r.completed_at for r in reports if isinstance(r, Event) and r.completed_at
    }


def test_changes_made_mid_run_give_the_trace_of_changes_known_in_advance():
    changes = [
        {"type": "demand", "factor": 2, "start": "PT10M", "end": "PT70M"},
        {"type": "agent_added", "agent": "barista", "id": "owner", "start": "PT20M", "end": "PT40M"},
        {"type": "agent_out", "agent": "barista", "count": 1, "start": "PT30M", "end": "PT45M"},
        {"type": "agent_added", "agent": "barista", "id": "temp", "start": "PT50M"},
        {"type": "duration", "task": "brew", "factor": 1.5, "start": "PT1H"},
    ]
    scenario = replace(scenario_of(SHOP, state(), WhatIf(changes=changes)), horizon=2 * HOUR)
    steered = SteeredRun(scenario)
    for start, later in scenario.later_models.items():
        steered.advance_to((start - at(0)).total_seconds())
        steered.change_to(later)
    expected = Run(set_up(scenario)).finish().log().events
    assert {"owner", "temp"} < set(expected["agent"])
    assert_frame_equal(steered.finish().log().events, expected)


def test_it_heeds_what_it_is_told_and_reports_it_on_its_own_clock():
    line = model([task("mill", fixed(2), "m")])
    plant = Plant(line, state(order("A"), order("B")), PlantRequest(speed=FLAT_OUT, duration="PT9H"))
    told = {
        at(1): AgentStatus(agent="m", status="down", at=at(-50), until=at(-48)),
        at(2): OrderTerms(id="C", segment="new"),
        at(5): Staffing(agent="m", count=2),
        at(6): OrderTerms(id="C"),
    }
    reports = []
    for step in plant.steps():
        reports += step
        with pytest.raises(InvalidInput, match="unknown agent"):
            plant.apply(Staffing(agent="nobody", count=1))
        if plant.now in told:
            plant.apply(told[plant.now])
    assert completions(reports) == {("A", "mill"): at(4), ("B", "mill"): at(6), ("C", "mill"): at(7)}
    assert AgentStatus(agent="m", status="down", at=at(1), until=at(3)) in reports
    assert [(r.id, r.released_at) for r in reports if isinstance(r, Order)] == [("C", at(2))]
    (queue,) = plant.finish().queues
    assert (queue.begun, queue.longest, queue.mean_wait_seconds) == (3, 3, (2 + 4 + 3) / 3 * HOUR)
    assert queue.mean_length == (2 + 4 + 3) / 9


def test_a_scripted_second_server_gives_the_queue_of_erlang_c():
    """M/M/2 at a load of 1: a third wait, for 1/3 of a service on average, in a queue of mean length 1/3."""
    line = model([task("serve", exponential(0.1), "s")], arrivals={"interarrival": exponential(0.1)})
    script = [{"after": 0, "condition": {"type": "staffing", "agent": "s", "count": 2}}]
    plant = Plant(line, state(), PlantRequest(speed=FLAT_OUT, duration=400 * HOUR, script=script))
    reports_of(plant)
    (queue,) = plant.finish().queues
    assert (queue.mean_length, queue.mean_wait_seconds) == pytest.approx((1 / 3, 0.1 * HOUR / 3), rel=0.3)


def test_no_report_comes_before_its_time():
    line = model([task("mill", fixed(1))])
    plant = Plant(line, state(*map(order, "ABC")), PlantRequest(speed=10 * HOUR, duration="PT3H"))
    began = time.monotonic()
    seen = [time.monotonic() - began for step in plant.steps() for _ in completions(step)]
    assert [late >= due for late, due in zip(seen, (0.1, 0.2, 0.3), strict=True)] == [True] * 3


def run_shop(cli, service, twin, *flags):
    url = f"{service.url}/v1/twins/{twin}-shop"
    outcome = cli("plant", "--example", "coffee-shop", "--twin", url, "--create-twin", "--json", *flags)
    assert outcome.status == 0, outcome.err
    return url, json.loads(outcome.out)


def mirrors(client, url, summary):
    events = client.get(f"{url}/events", params={"limit": 10_000}).json()["events"]
    still_open = summary["orders"] - summary["fulfilled"] - summary["lost"]
    shown = client.get(f"{url}/state").json()["orders"]
    return (len(events), len(shown)) == (sum(queue["begun"] for queue in summary["queues"]), still_open)


def test_the_coffee_shop_feeds_a_twin_over_rest(cli, service, client, twin):
    url, summary = run_shop(
        cli, service, twin, "--publish", "rest", "--speed", FLAT_OUT, "--duration", "PT1H"
    )
    assert summary["orders"] > 30
    assert mirrors(client, url, summary)
    conditions = client.get(f"{url}/conditions").json()["conditions"]
    assert [condition["type"] for condition in conditions] == ["arrival_rate", "staffing"]
    again = cli("plant", "--example", "coffee-shop", "--twin", url, "--create-twin", "--publish", "rest")
    assert "exists already" in again.err


def test_the_coffee_shop_heeds_a_sensor_and_feeds_a_twin_over_mqtt(
    cli, service, client, twin, broker, settings, monkeypatch
):
    for name, value in broker.settings.items():
        monkeypatch.setenv(f"ORDERTWIN_{name.upper()}", value)

    def close_the_bar():
        eventually(lambda: client.get(f"/v1/twins/{twin}-shop/events").json().get("events"))
        broker.publish(("coffee/barista/count", "many"), ("coffee/barista/count", "0"))

    sensor = Thread(target=close_the_bar)
    with running_bridge(settings):
        sensor.start()
        flags = "--publish", "mqtt", "--topic", twin, "--speed", 600, "--duration", "PT25M", "--script", "[]"
        url, summary = run_shop(cli, service, twin, *flags, "--seed", 1)
        sensor.join()
        eventually(lambda: client.get(f"{url}/conditions").json()["conditions"])
        (closing,) = client.get(f"{url}/conditions").json()["conditions"]
        begun = sum(queue["begun"] for queue in summary["queues"])
        eventually(lambda: len(client.get(f"{url}/events").json()["events"]) == begun)
    assert (closing["agent"], closing["count"]) == ("barista", 0)
    events = client.get(f"{url}/events").json()["events"]
    assert max(event["completed_at"] or event["started_at"] for event in events) <= closing["at"]
    assert client.get(f"{url}/dead-letters").json()["dead_letters"] == []
