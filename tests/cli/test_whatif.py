import json
from pathlib import Path

from app import examples
from app.formats import read_log

FOLDER = Path(examples.__file__).parent
THREE_STAGE = "--model", FOLDER / "three-stage.json", "--snapshot", FOLDER / "three-stage-snapshot.json"
ORDER_TO_CASH = "--model", FOLDER / "order-to-cash.json"


def test_the_best_heuristic_is_written_into_a_model_that_can_be_compared_again(cli, tmp_path):
    best, quick = tmp_path / "best.json", ("--replications", 2)
    ranked = cli("compare", *THREE_STAGE, *quick, "--policies", "F1,PD", "--adopt", best)
    assert "8,170.00" in ranked.out and "'PD' does best" in ranked.out
    assert json.loads(best.read_text())["policy"]["priority"] == ["profit", "due_date"]
    scenarios = json.dumps([{"name": "[b]new", "changes": [{"type": "model", "version": 1}]}])
    again = cli("compare", *THREE_STAGE, *quick, "--model-versions", best, "--scenarios", scenarios)
    assert "'[b]new' does best" in again.out and "On time share" in again.out


def test_a_simulated_log_shows_its_bottleneck_and_can_be_replayed(cli, tmp_path):
    log = tmp_path / "run.csv"
    run = cli("simulate", *ORDER_TO_CASH, "--as-of", "2026-01-05T00:00Z", "--horizon", "P4D", "-o", log)
    assert f"{len(read_log(log).log.events):,}" in run.out
    found = cli("bottlenecks", log, *ORDER_TO_CASH, "--replications", 20, "--candidates", 2).out
    assert "Agents since Mon 2026-01-05" in found and "One more 'customer-service' improves profit" in found
    assert "in the history" in cli("simulate", log, *ORDER_TO_CASH, "--replay-from", "2026-01-07T00:00Z").out


def test_an_unknown_name_is_refused_with_the_nearest(cli):
    outcome = cli("forecast", *ORDER_TO_CASH, "--changes", '[{"type": "agent_out", "agent": "loader2"}]')
    assert outcome.status != 0 and "'loader-2'" in outcome.err
