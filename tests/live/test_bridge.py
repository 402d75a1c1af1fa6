"""The bridge between a real broker and the real database."""

from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import pytest

from app.live.broker import BrokerConnection, BrokerUnavailable, Message
from app.services.backend import Backend
from app.services.live.messages import store_messages
from app.store.twins.feeds import feeds
from app.store.twins.twins import find_twin
from tests.brokers import eventually, running_bridge
from tests.building import HOUR, fixed, model, task

PLANT = model(
    [
        task(
            "mill",
            fixed(1),
            "machine_3",
            "machine_4",
            overrides=[{"when": {"agent": "machine_4"}, "duration": fixed(5)}],
        )
    ]
)


@pytest.fixture
def base(client, twin):
    base = f"/v1/twins/{twin}"
    client.put(f"{base}/model", json=PLANT.model_dump(mode="json")).raise_for_status()
    rules = [
        {"topic": f"{twin}/{{agent}}/status", "target": "agent_status"},
        {"topic": f"{twin}/door/#", "target": "arrival", "defaults": {"id": "$new"}},
    ]
    client.put(f"{base}/topics", json={"rules": rules}).raise_for_status()
    return base


@pytest.fixture
def bridge(settings, base, bridge_status):
    @contextmanager
    def running(**changed):
        with running_bridge(settings.model_copy(update=changed)):
            bridge_status(lambda bridge: bridge["connected"])
            yield

    return running


@pytest.fixture
def statuses(client, base):
    return lambda: {c["agent"]: c for c in client.get(f"{base}/conditions").json()["conditions"]}


@pytest.fixture
def open_orders(client, base):
    return lambda: len(client.get(f"{base}/state").json()["orders"])


def test_a_machine_that_reports_down_over_tls_is_out_of_the_next_quote(
    broker, bridge, twin, run_job, statuses
):
    def quoted_hours():
        return run_job(twin, "quotes", json={"replications": 5})["lead_time_seconds"]["mean"] / HOUR

    with bridge(mqtt_url=f"mqtts://127.0.0.1:{broker.tls_port}", mqtt_ca_file=broker.authority):
        assert quoted_hours() == 1
        broker.publish((f"{twin}/machine_3/status", "down"))
        eventually(statuses)
        assert quoted_hours() == 5
        broker.publish((f"{twin}/machine_3/status", {"status": "Running", "rpm": 900}))
        eventually(lambda: statuses()["machine_3"]["status"] == "up")
        assert quoted_hours() == 1


def test_answers_warn_while_the_feed_is_down_or_stale(broker, bridge, client, backend, base, twin, run_job):
    def warnings(**query):
        state = client.get(f"{base}/state", params=query).json()
        return " ".join(warning for warning in state["warnings"] if "MQTT" in warning)

    def rewrite(**values):
        with backend.engine.begin() as db:
            db.execute(feeds.update().filter_by(twin_id=find_twin(db, twin).id).values(values))

    now, rules = datetime.now(UTC), client.get(f"{base}/topics").json()
    assert "is not connected" in warnings()
    with bridge():
        eventually(lambda: not warnings())
        rewrite(heard_at=now - timedelta(hours=2))
        broker.publish((f"{twin}/nobody/status", "down"))
        eventually(lambda: client.get(f"{base}/dead-letters").json()["dead_letters"])
        assert "is stale" in warnings()
        client.put(f"{base}/topics", json=rules | {"stale_after": "PT3H"}).raise_for_status()
        assert (warnings(), client.get(f"{base}/topics").json()["stale_after"]) == ("", 3 * HOUR)
        rewrite(heard_at=now - timedelta(hours=4))
        assert "is stale" in warnings()
        broker.publish((f"{twin}/machine_3/status", "up"))
        eventually(lambda: not warnings())
    assert "has been down since" in run_job(twin, "quotes", json={"replications": 2})["warnings"][0]
    assert warnings(as_of=now.isoformat()) == ""
    client.put(f"{base}/topics", json={"rules": []}).raise_for_status()
    assert warnings() == ""


def test_a_wrong_password_or_an_unknown_authority_is_named(broker, settings):
    with pytest.raises(BrokerUnavailable, match="cannot connect") as refusal:
        BrokerConnection(
            settings.model_copy(update={"mqtt_password": "mistyped"}), "stranger", persistent=False
        )
    assert "mistyped" not in str(refusal.value)
    untrusted = settings.model_copy(update={"mqtt_url": f"mqtts://127.0.0.1:{broker.tls_port}"})
    with pytest.raises(BrokerUnavailable, match="certificate verify failed"):
        BrokerConnection(untrusted, "stranger", persistent=False)


def test_what_is_sent_while_the_bridge_is_away_counts_once(broker, bridge, twin, statuses, open_orders):
    with bridge():
        broker.publish((f"{twin}/machine_3/status", "down"), (f"{twin}/door/1", "1"), retain=True)
        broker.publish((f"{twin}/machine_3/status", "up"))
        eventually(lambda: statuses().get("machine_3", {}).get("status") == "up")
        before = statuses()["machine_3"]
    broker.publish((f"{twin}/door/1", "2"), (f"{twin}/door/2", "1"))
    with bridge():  # it subscribes again, and so gets both retained messages again
        broker.publish((f"{twin}/machine_4/status", "up"))
        eventually(lambda: "machine_4" in statuses())
    assert (statuses()["machine_3"], open_orders()) == (before, 3)


@pytest.mark.parametrize("committed", [False, True])
def test_a_crash_before_the_acknowledgement_neither_loses_nor_repeats(
    broker, bridge, settings, twin, statuses, open_orders, committed
):
    if broker.kind == "amqtt":
        pytest.skip("amqtt forgets what it has sent, acknowledged or not; this needs Mosquitto")
    with (
        closing(BrokerConnection(settings, twin, persistent=True)) as link,
        closing(Backend(settings)) as backend,
    ):
        link.subscribe([f"{twin}/door/#"])
        broker.publish((f"{twin}/door/1", "1"))
        messages = eventually(lambda: link.receive(0.1))
        if committed:
            store_messages(backend, messages, resumed=True)
    with bridge():
        broker.publish((f"{twin}/machine_4/status", "up"))
        eventually(lambda: statuses() and open_orders())
    assert open_orders() == 1


def test_only_a_repeat_of_what_was_stored_is_passed_over(backend, base, twin, open_orders):
    pulse = Message(f"{twin}/door/1", b"1", packet_id=1)
    store_messages(backend, [pulse, pulse._replace(packet_id=2)], resumed=True)
    repeats = [pulse._replace(packet_id=number, redelivered=True) for number in (2, 3)]
    store_messages(backend, [*repeats, pulse._replace(packet_id=4, retained=True)], resumed=False)
    assert open_orders() == 3


def test_it_follows_new_rules_and_outlasts_the_broker(
    broker, bridge, bridge_status, client, base, twin, statuses
):
    with bridge():
        rule = {"topic": f"{twin}-crew/{{agent}}", "target": "staffing"}
        client.put(f"{base}/topics", json={"rules": [rule]}).raise_for_status()
        status = bridge_status(lambda bridge: bridge["connected"])
        assert f"{twin}-crew/+" in status["subscriptions"]
        assert not any(one.startswith(f"{twin}/") for one in status["subscriptions"])
        broker.stop()
        assert "MQTT broker" in bridge_status(lambda bridge: not bridge["connected"])["error"]
        broker.start()
        bridge_status(lambda bridge: bridge["connected"])
        broker.publish((f"{twin}-crew/machine_3", "4"))
        assert eventually(statuses)["machine_3"]["count"] == 4


def test_bad_messages_become_dead_letters_and_can_be_mended(backend, client, base, twin, statuses):
    sent = [
        ("machine_3", b"E17"),
        ("machine_4", b"down"),
        ("machine_9", b"down"),
        ("machine_3", b'{"status": '),
        ("machine_3", b"\xff\x00"),
        ("machine_3", b""),
    ]
    store_messages(backend, [Message(f"{twin}/{name}/status", text) for name, text in sent], resumed=True)
    letters = client.get(f"{base}/dead-letters").json()["dead_letters"]
    causes = ["'up' or 'down'", "unknown agent 'machine_9'", "not valid JSON", "not UTF-8"]
    assert [cause in letter["reason"] for cause, letter in zip(causes, letters, strict=True)] == [True] * 4
    assert [letter["payload"] for letter in letters] == ["E17", "down", '{"status": ', "/wA="]
    assert list(statuses()) == ["machine_4"]

    words = {"status": {"E17": "down"}, "agent": {"machine_9": "machine_4"}}
    rule = {"topic": f"{twin}/{{agent}}/status", "target": "agent_status", "values": words}
    client.put(f"{base}/topics", json={"rules": [rule]}).raise_for_status()
    store_messages(backend, [Message(f"{twin}/machine_4/status", b"up")], resumed=True)
    assert client.post(f"{base}/dead-letters/retry").json() == {"recorded": 2, "remaining": 2}
    assert {name: c["status"] for name, c in statuses().items()} == {"machine_3": "down", "machine_4": "up"}
    assert client.delete(f"{base}/dead-letters").json() == {"dropped": 2}


@pytest.mark.parametrize("together", [False, True])
def test_a_start_and_an_end_sent_apart_make_one_event(backend, client, base, twin, together):
    rule = {"topic": f"{twin}/{{activity}}", "target": "event"}
    rules = [
        rule | {"when": {"edge": edge}, "fields": {"order_id": "tag.id", field: "ts"}}
        for edge, field in [("in", "started_at"), ("out", "completed_at")]
    ]
    client.put(f"{base}/topics", json={"rules": rules}).raise_for_status()
    messages = [
        Message(
            f"{twin}/mill", b'{"edge": "%s", "tag": {"id": 7}, "ts": %d}' % (edge, 1767603600 + 60 * minute)
        )
        for edge, minute in [(b"in", 0), (b"out", 5), (b"in", 5), (b"out", 5), (b"out", 9)]
    ]
    for batch in [messages] if together else [[message] for message in messages]:
        store_messages(backend, batch, resumed=True)
    events = client.get(f"{base}/events").json()["events"]
    assert sorted((e["order_id"], e["started_at"][11:16], e["completed_at"][11:16]) for e in events) == [
        ("7", "09:00", "09:05"),
        ("7", "09:05", "09:09"),
    ]
