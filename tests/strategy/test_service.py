import csv
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from app.demo import DEMO_TWIN
from app.demo.strategy import add_semiconductors
from tests.brokers import eventually
from tests.stocking import PACKING, lines, product

COSTS = {"delivery_cost": 6, "holding_cost": 1, "backlog_cost": 2, "wip_cost": 0.5}
MASTER = {
    "products": [{"product": "Bolt", "price": 10, **COSTS}],
    "plants": [{"plant": "North", "capacity": 100, "lead_time": 1}],
}
TWO_RULES = {"strategies": ["mto", "mts_average"]}


def snapshots(*demands, first=1):
    rows = enumerate(demands, first)
    return {"snapshots": [{"product": "Bolt", "period": t, "demand": d, "wip": 20} for t, d in rows]}


@pytest.fixture
def route(twin):
    return f"/v1/twins/{twin}/strategy"


@pytest.fixture
def stocked(client, route):
    client.post(f"{route}/data", json=MASTER | snapshots(10, 20, 30, 40)).raise_for_status()


@pytest.mark.usefixtures("stocked")
def test_a_decision_gives_what_is_worked_out_on_paper(client, twin, route, run_job):
    # Periods 2 to 4 open with 20 units under way. MTO orders 10, 20, 30: it sells 20 + 10 + 20, and is short
    # of 0 + 20 + 40. The average orders 10, 15, 20: it sells 45, is short of 65, and earns 180 - 130 - 22.5.
    decision = run_job(twin, "strategy/decisions", json=TWO_RULES)
    (bolt,) = decision["products"]
    assert (bolt["strategy"], bolt["runner_up"], bolt["margin"]) == ("mto", "mts_average", 50 - 27.5)
    assert bolt["orders"] == [{"plant": "North", "quantity": 40, "due_period": 6}]
    costs = {"delivery_cost": 300, "holding_cost": 0, "backlog_cost": 120, "wip_cost": 30}
    assert bolt["profit"] == {"net": 50, "revenue": 500, **costs}
    assert client.get(f"{route}/decisions/latest").json() == decision
    table = client.get(f"/v1/jobs/{decision['id']}/result.csv").text.splitlines()
    assert next(csv.DictReader(table))["margin"] == "22.5"


@pytest.mark.usefixtures("stocked")
def test_a_past_decision_stays_readable_with_its_data(client, twin, route, run_job):
    first, data = run_job(twin, "strategy/decisions"), client.get(f"{route}/data").json()
    client.post(f"{route}/data", json=snapshots(5, 70, first=4))
    second = run_job(twin, "strategy/decisions")
    assert (second["data_version"], second["period"]) == (2, 6)
    assert client.get(f"{route}/decisions/{first['id']}").json() == first
    assert client.get(f"{route}/data", params={"data_version": first["data_version"]}).json() == data
    again = run_job(twin, "strategy/decisions", json=first["request"])
    assert again == first | {"id": again["id"]}
    earlier = run_job(twin, "strategy/decisions", json={"period": 4})
    assert client.get(f"{route}/decisions/latest").json() == second
    page = client.get(f"{route}/decisions", params={"limit": 3}).json()
    rest = client.get(f"{route}/decisions", params={"cursor": page["next_cursor"]}).json()
    listed = [row["id"] for row in page["decisions"] + rest["decisions"]]
    assert listed == [decision["id"] for decision in (earlier, again, second, first)]


@pytest.mark.usefixtures("stocked")
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (snapshots(1, first=6), "period 5 is missing"),
        (snapshots(1, -1, first=5), "snapshots[1].demand"),
        ({"estimates": [{"product": "Blot", "period": 5, "estimate": 1}]}, "unknown product 'Blot'"),
    ],
)
def test_a_fault_is_named_and_nothing_is_stored(client, route, rows, message):
    before = client.get(f"{route}/data")
    refusal = client.post(f"{route}/data", json={"products": [{"product": "Nut", "price": 1}]} | rows)
    assert (refusal.status_code, message in refusal.json()["detail"]) == (422, True)
    after = client.get(f"{route}/data")
    assert (after.headers["ETag"], after.json()) == ('"1"', before.json())


@pytest.mark.usefixtures("stocked")
def test_only_a_change_makes_a_version_and_replacing_keeps_the_old_ones(client, route):
    def post(rows, **options):
        receipt = client.post(f"{route}/data", json=rows, params=options).json()
        return receipt["data_version"], receipt["snapshots"]

    def demands(version):
        stored = client.get(f"{route}/data", params={"data_version": version}).json()
        return [row["demand"] for row in stored["snapshots"]]

    assert post(client.get(f"{route}/data").json(), replace=True) == post(snapshots(10)) == (1, 0)
    assert post(snapshots(10, 21), dry_run=True) == (1, 1)
    assert post(snapshots(10, 21)) == (2, 1)
    assert post(MASTER | snapshots(7), replace=True) == (3, 1)
    assert post(snapshots(8, first=2)) == (4, 1)
    assert [demands(version) for version in (1, 2, 4)] == [[10, 20, 30, 40], [10, 21, 30, 40], [7, 8]]
    versions = client.get(f"{route}/data/versions").json()["versions"]
    assert [(row["rows"], row["replaced"]) for row in versions] == [
        (6, False),
        (1, False),
        (3, True),
        (1, False),
    ]


@pytest.mark.usefixtures("stocked")
def test_posts_at_the_same_time_are_all_kept(client, route):
    def post(period):
        rows = {"estimates": [{"product": "Bolt", "period": period, "estimate": period}]}
        return client.post(f"{route}/data", json=rows).json()["data_version"]

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(post, range(1, 7))) == list(range(2, 8))
    assert [row["estimate"] for row in client.get(f"{route}/data").json()["estimates"]] == list(range(1, 7))


@pytest.mark.usefixtures("stocked")
def test_a_new_snapshot_triggers_a_decision(client, twin, route, run_job):
    def post(rows):
        return client.post(f"{route}/data", json=rows).json()["decision_id"]

    assert post(snapshots(50, first=5)) is None
    client.put(f"{route}/trigger", json={"strategies": ["mto"]}).raise_for_status()
    assert post(snapshots(50, first=5)) is post({"products": [{"product": "Bolt", "price": 11}]}) is None
    posted = post(snapshots(60, first=6))
    imported = run_job(twin, "strategy/imports", content="SKU;Period;Demand\nBolt;7;70,5\n")["decision_id"]
    for job_id, period, quantity in ((posted, 7, 60), (imported, 8, 70.5)):
        decision = client.get(f"/v1/jobs/{job_id}", params={"wait": 60}).json()["result"]
        assert (decision["period"], decision["products"][0]["order_quantity"]) == (period, quantity)
    client.put(f"{route}/trigger", json={"enabled": False})
    assert post(snapshots(80, first=8)) is None


def test_demand_comes_from_the_twins_own_order_lines(client, twin, route, run_job):
    def pull(**options):
        return run_job(twin, "strategy/pulls", **options)

    client.put(f"/v1/twins/{twin}", json={"timezone": "Asia/Tokyo"}).raise_for_status()
    client.post(f"{route}/data", json=MASTER).raise_for_status()
    assert "period_unit" in pull(expect="failed")["detail"]
    sold = [
        ("01-02T09", "Bolt", 5),
        ("01-31T14", "Bolt", 2),
        ("01-31T16", "Bolt", 4),
        ("02-03T09", "Nut", 1),
        ("04-02T09", "Bolt", 9),
    ]
    for number, (hour, name, quantity) in enumerate(sold):
        at = f"2025-{hour}:00:00Z"
        order = {"id": f"SO-{number}", "released_at": at, "lines": [{"product": name, "quantity": quantity}]}
        client.post(f"/v1/twins/{twin}/snapshots", json={"as_of": at, "orders": [order]}).raise_for_status()
    assert "'Nut' has order lines but no price" in pull(json={"period_unit": "month"})["warnings"][0]
    stock = {"product": "Bolt", "period": "2025-03", "inventory": 300, "wip": 0}
    client.post(f"{route}/data", json={"snapshots": [stock]}).raise_for_status()
    assert pull()["snapshots"] == 0
    assert [row["demand"] for row in client.get(f"{route}/data").json()["snapshots"]] == [7, 4, 0]
    [bolt] = run_job(twin, "strategy/decisions")["products"]
    assert (bolt["inventory_position"], bolt["order_quantity"]) == (300, 0)


@pytest.mark.parametrize("counted", ["02-28", "03-10"])
def test_a_decision_nets_out_the_twins_own_stock(client, twin, route, run_job, counted):
    base = f"/v1/twins/{twin}"
    client.put(f"{base}/model", json=PACKING.model_dump(mode="json")).raise_for_status()
    client.post(f"{route}/data", json=MASTER).raise_for_status()
    sold = {"01-02": 50, "02-27": 7, "03-09": 4}
    orders = [
        {"id": day, "released_at": f"2025-{day}T09:00:00Z", "lines": lines(n)} for day, n in sold.items()
    ]
    for day, listed in {"01-03": orders[:1], "02-28": orders[1:2], "03-10": orders[1:]}.items():
        client.post(f"{base}/snapshots", json={"as_of": f"2025-{day}T00:00:00Z", "orders": listed})
    bolts = product(30, {"quantity": 20, "expected_at": "2025-04-15"})
    client.post(f"{base}/stock", json={"as_of": f"2025-{counted}T00:00:00Z", "products": [bolts]})
    run_job(twin, "strategy/pulls", json={"period_unit": "month"})
    last = client.get(f"{route}/data").json()["snapshots"][-1]
    assert (last["period"], last["inventory"], last["backlog"]) == ("2025-02", 30, 7)
    assert last["wip"] == [{"due_period": "2025-04", "quantity": 20}]
    [bolt] = run_job(twin, "strategy/decisions")["products"]
    assert bolt["inventory_position"] == 30 - 7 + 20


def test_an_imported_order_table_gives_demand_without_its_cancelled_orders(client, twin, route, run_job):
    rows = [
        f"SO-{n},Bolt,10,2025-{1 + n // 4:02}-{2 + n % 4:02} 09:00,2025-{1 + n // 4:02}-20 09:00,"
        for n in range(12)
    ]
    header = "Order,Product,Quantity,Order date,Shipped at,Cancelled at"
    table = "\n".join([header, *rows, "SO-x,Bolt,500,2025-01-07 09:00,,2025-01-08 09:00"])
    run_job(twin, "imports", content=table)
    client.patch(
        f"/v1/twins/{twin}/orders/SO-5", json={"status": "cancelled", "at": "2025-02-04T00:00:00Z"}
    ).raise_for_status()
    client.post(f"{route}/data", json=MASTER).raise_for_status()
    run_job(twin, "strategy/pulls", json={"period_unit": "month"})
    assert [row["demand"] for row in client.get(f"{route}/data").json()["snapshots"]] == [40, 30]


def test_what_is_lacking_is_explained(client, twin, route, run_job):
    assert "no planning data" in run_job(twin, "strategy/decisions", expect="failed")["detail"]
    assert "no decision yet" in client.get(f"{route}/decisions/latest").json()["detail"]
    run_job(twin, "strategy/imports", files={"file": ("master.json", json.dumps(MASTER))})
    assert "no snapshots" in run_job(twin, "strategy/backtests", expect="failed")["detail"]
    assert "the newest is 1" in client.get(f"{route}/data", params={"data_version": 2}).json()["detail"]
    table = {"file": ("demand.csv", "product,1,2\nBolt,5,-6\n")}
    assert (
        "in period 2 is negative" in run_job(twin, "strategy/imports", files=table, expect="failed")["detail"]
    )


@pytest.mark.slow
def test_the_commands_agree_with_the_demo(cli, client, backend, service, twin, tmp_path):
    def run(*arguments):
        outcome = cli("strategy", *arguments)
        assert outcome.status == 0, outcome.err
        return outcome.out

    client.put(f"/v1/twins/{DEMO_TWIN}")
    for _ in range(2):
        add_semiconductors(backend)
    decisions = f"/v1/twins/{DEMO_TWIN}/strategy/decisions"
    assert (
        len(eventually(lambda: client.get(decisions).json()["decisions"], 300)) == 1
    )  # a worker may have it
    demo = client.get(f"/v1/twins/{DEMO_TWIN}/strategy/decisions/latest").json()
    assert [row["product"] for row in demo["products"]] == [f"P{n}" for n in range(1, 9)]

    files = run("example", tmp_path).splitlines()
    assert "exists already" in cli("strategy", "example", tmp_path).err
    assert json.loads(run("decide", *files, "--json"))["products"] == demo["products"]
    there = ("--twin", twin, "--data-dir", service.settings.data_dir)
    run("import", *reversed(files), *there)
    assert "Strategies for period 37" in run("decide", *there)
    assert json.loads(run("show", *there, "--json"))["products"] == demo["products"]
    assert json.loads(run("data", *there)) == client.get(f"/v1/twins/{twin}/strategy/data").json()
    assert "past" in run("decisions", *there)
    assert "587" in run("versions", *there)  # 8 products, 3 fabs, and twice 8 by 36 rows
    triggers = [json.loads(run("trigger", *there, *flags))["enabled"] for flags in ([], ["--enabled"], [])]
    assert triggers == [False, True, True]
    assert "chosen on sampled futures" in run("backtest", *there, "--start-period", 36, "--samples", 2)
    assert "in 24 decisions" in run("study", "--replications", 1)
    assert "either the files" in cli("strategy", "decide", *files, *there).err


def test_the_examples_of_the_guide_give_a_decision(cli, tmp_path):
    guide = (Path(__file__).parents[2] / "docs/guides/strategy.md").read_text(encoding="utf-8")
    for name, language in (("data.json", "json"), ("demand.csv", "csv")):
        (tmp_path / name).write_text(guide.partition(f"```{language}\n")[2].partition("```")[0])
    decision = json.loads(cli("strategy", "decide", *tmp_path.iterdir(), "--strategies", "mto", "--json").out)
    assert decision["products"][0]["orders"] == [{"plant": "North", "quantity": 125, "due_period": "2026-06"}]
