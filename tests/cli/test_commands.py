import json
import subprocess
import sys
from datetime import UTC, datetime
from importlib.resources import files

import pytest

from app.analysis import sample_history
from app.examples import example_model
from app.formats import read_log, write_events_csv

MODEL, SNAPSHOT = (files("app.examples") / f"three-stage{part}.json" for part in ("", "-snapshot"))


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    history, _ = sample_history(
        example_model("order-to-cash"), until=datetime(2025, 3, 12, tzinfo=UTC), days=4
    )
    path = tmp_path_factory.mktemp("logs") / "log.csv"
    path.write_bytes(write_events_csv(history))
    return path


def test_help_lists_the_commands_without_importing_them():
    probe = (
        "import atexit, sys, app.cli; atexit.register(lambda: print(*sys.modules)); app.cli.main(['--help'])"
    )
    words = set(subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout.split())
    assert {"serve", "quote", "import", "app.cli"} <= words
    assert not {"numba", "polars", "sqlalchemy"} & words


def test_a_quote_from_a_log_is_the_one_that_the_service_gives(cli, log, client, twin, run_job):
    client.put(f"/v1/twins/{twin}", json={"clock": "replay"})
    run_job(twin, "imports", content=log.read_bytes())
    run_job(twin, "discoveries")
    outcome = cli("quote", log, "--json", "--confidence", 0.8)
    assert json.loads(outcome.out) == run_job(twin, "quotes", json={"confidence": 0.8}) | {
        "model_version": None
    }
    assert "Learning the model" in outcome.err


def test_a_discovered_model_can_be_kept_and_asked(cli, log, tmp_path):
    assert cli("discover", log, "-o", tmp_path / "model.bpmn").status == 0
    kept = cli("quote", log, "--model", tmp_path / "model.bpmn")
    assert "Promise, 90% sure" in kept.out and "History alone" in kept.out
    assert kept.out == cli("quote", log).out


def test_a_model_and_a_snapshot_need_no_log(cli, tmp_path):
    twin = "--model", MODEL, "--snapshot", SNAPSHOT
    assert "8,170.00" in cli("forecast", *twin, "--replications", 2, "--csv", tmp_path / "orders.csv").out
    ids = [order["id"] for order in json.loads(SNAPSHOT.read_text())["orders"]]
    assert [line.split(",")[0] for line in (tmp_path / "orders.csv").read_text().splitlines()[1:]] == ids
    assert all(name in cli("state", *twin).out for name in ids)


def test_open_orders_may_be_a_table(cli, tmp_path):
    (tmp_path / "open.csv").write_text("order_id,released_at\n[red]7,2025-03-12 08:00\n")
    assert "[red]7" in cli("state", "--model", MODEL, "--snapshot", tmp_path / "open.csv").out


def test_a_log_converts(cli, log, tmp_path):
    assert cli("convert", log, "-o", tmp_path / "log.xes").status == 0
    assert len(read_log(tmp_path / "log.xes").log.events) == len(read_log(log).log.events)


def test_an_import_reaches_the_running_service(cli, log, service, client, twin, monkeypatch):
    for name in ("ORDERTWIN_DATABASE_URL", "ORDERTWIN_REDIS_URL"):
        monkeypatch.delenv(name, raising=False)
    dry = json.loads(cli("import", log, "--dry-run", "--agent-column", "none", "--json").out)
    assert dry["dry_run"] and "agent" not in dry["columns"]
    assert (
        f"{dry['events']}" in cli("import", log, "--twin", twin, "--data-dir", service.settings.data_dir).out
    )
    assert client.get(f"/v1/twins/{twin}").json()["newest_data_at"]
    assert "up to date" in cli("migrate", "--data-dir", service.settings.data_dir).out


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["quote"], "--model"),
        (["quote", "missing.csv"], "missing.csv"),
        (["quote", "--model", SNAPSHOT], "nodes"),
        (["quote", "--model", MODEL, "--confidence", "2"], "--confidence"),
        (["worker", "--queue", "quote"], "'quotes'"),
    ],
)
def test_bad_input_gets_one_plain_message(cli, arguments, advice):
    outcome = cli(*arguments)
    assert (outcome.status, outcome.out) == (1, "")
    assert advice in outcome.err.splitlines()[-1]


def test_orders_that_began_after_their_lost_date_stop_no_question(cli, tmp_path):
    days = [f"2024-02-{day:02}" for day in range(1, 29)]
    rows = [f"{day}/{n},Pack,{day} 09:00,{day} 10:00,2024-02-22 00:00" for day in days for n in range(4)]
    (log := tmp_path / "log.csv").write_text(
        "\n".join(["order_id,activity,started_at,completed_at,lost_at", *rows])
    )
    assert json.loads(cli("quote", log, "--json").out)["lead_time_seconds"]["mean"] >= 3600
    assert json.loads(cli("backtest", log, "--json", "--quotes", 3).out)["new_orders"]["orders"] > 0
