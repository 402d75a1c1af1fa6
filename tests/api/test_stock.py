import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.building import HOUR, at
from tests.stocking import BOLTS, PACKING, lines, position, product


@pytest.fixture
def base(client, twin):
    base = f"/v1/twins/{twin}"
    client.put(base, json={"clock": "replay"}).raise_for_status()
    return base


@pytest.fixture
def hours(client, twin, base, run_job):
    """Quotes for a quantity, in a shop with ten bolts and an open order for eight."""
    client.put(f"{base}/model", json=PACKING.model_dump(mode="json")).raise_for_status()
    listed = {"id": "open", "released_at": at(0).isoformat(), "lines": lines(8)}
    client.post(f"{base}/snapshots", json={"as_of": at(0).isoformat(), "orders": [listed]}).raise_for_status()
    client.post(f"{base}/stock", json=position(BOLTS)).raise_for_status()

    def quote(quantity, terms=None, **more):
        request = {"order": {"lines": lines(quantity), **(terms or {})}, "replications": 5, **more}
        return run_job(twin, "quotes", json=request)["lead_time_seconds"]["mean"] / HOUR

    return quote


def packed(name, hour):
    times = {"started_at": at(hour).isoformat(), "completed_at": at(hour + 1).isoformat()}
    return {"order_id": name, "activity": "pack", "agent": "Ann", **times}


def test_a_quote_sees_the_position_of_its_instant(client, base, hours):
    assert [hours(quantity) for quantity in (2, 5, 50)] == [2, 73, 241]
    client.post(f"{base}/stock", json=position(product(99), hours=0.5)).raise_for_status()
    assert (hours(50), hours(50, as_of=at(0).isoformat())) == (2, 241)
    assert client.get(f"{base}/stock").json()["products"][0]["on_hand"] == 99
    earlier = client.get(f"{base}/stock", params={"as_of": at(0).isoformat()}).json()
    assert earlier["products"][0]["receipts"][0]["quantity"] == 20
    assert client.get(f"{base}/stock", params={"as_of": at(-1).isoformat()}).status_code == 404


def test_a_shipment_is_deducted_once(client, base, hours):
    client.post(f"{base}/events", json={"events": [packed("open", 0.5)]}).raise_for_status()
    assert (hours(2), hours(3)) == (1, 73 - 1.5)
    client.post(f"{base}/stock", json=position(BOLTS | {"on_hand": 2}, hours=2)).raise_for_status()
    assert (hours(2), hours(3)) == (1, 73 - 2)


def test_a_hold_keeps_the_stock_and_a_cancellation_frees_it(client, base, hours):
    client.patch(f"{base}/orders/open", json={"status": "on_hold"}).raise_for_status()
    [bolts] = client.get(f"{base}/stock/availability").json()["products"]
    assert (bolts["demand"], bolts["available_now"], bolts["available_later"], hours(5)) == (8, 2, 20, 73)
    client.patch(f"{base}/orders/open", json={"status": "cancelled"}).raise_for_status()
    assert hours(5) == 1


def test_the_last_unit_is_committed_once(hours):
    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(lambda _: hours(1, commit=True), range(4))) == [2, 3, 73, 74]


def test_a_commit_for_later_keeps_its_stock_until_it_expires(hours):
    later = {"released_at": at(24).isoformat()}
    assert hours(2, later, commit=True, expires_at=at(0.5).isoformat()) == 1
    assert (hours(1), hours(1, as_of=at(0.5).isoformat())) == (73, 2)


def test_a_file_and_the_command_line(cli, client, service, twin, base, hours, tmp_path):
    table = "SKU,On hand,Lead time\nBolt,9,1\n"
    there = "--twin", twin, "--data-dir", service.settings.data_dir
    assert (
        client.post(f"{base}/stock/imports", content=table, params={"dry_run": True}).json()["products"] == 1
    )
    refusal = client.post(f"{base}/stock/imports", files={"file": ("stock.csv", table + "Nut,few,1")})
    assert (refusal.status_code, "line 3" in refusal.json()["detail"], hours(5)) == (422, True, 73)
    (tmp_path / "stock.csv").write_text(table)
    assert "Products: 1." in cli("stock", "import", tmp_path / "stock.csv", *there).out
    assert hours(5) == 25
    assert json.loads(cli("stock", "show", "--json", *there).out)["products"][0]["available_now"] == 1
    assert "Bolt" in cli("stock", "show", *there).out
    assert "needed by: pack" in cli("stock", "steps", "--tasks", "pack", *there).out


def test_the_step_is_asked_for_and_then_kept_by_discovery(client, twin, base, run_job):
    client.post(f"{base}/events", json={"events": [packed(str(n), 3 * n) for n in range(9)]})
    run_job(twin, "discoveries")
    stored = client.post(f"{base}/stock", json=position(BOLTS, hours=30)).json()
    assert "no step of its model needs stock" in stored["warnings"][0]
    ask = {"order": {"lines": lines(11)}, "replications": 5}
    assert stored["warnings"][0] in run_job(twin, "quotes", json=ask)["warnings"]
    assert (
        "unknown task 'pick'" in client.put(f"{base}/stock/steps", json={"tasks": ["pick"]}).json()["detail"]
    )
    assert client.put(f"{base}/stock/steps", json={"tasks": ["pack"]}).json()["model_version"] == 2
    run_job(twin, "discoveries")
    assert run_job(twin, "quotes", json=ask)["stock"]["receipt"]["id"] == "PO-1"


@pytest.mark.usefixtures("hours")
def test_stock_is_erased_with_its_twin(client, base):
    client.delete(base).raise_for_status()
    client.put(base).raise_for_status()
    assert client.get(f"{base}/stock").status_code == 404
