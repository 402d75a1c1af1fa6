"""The built-in ERP and the SAP export, through the service. Tryton's tests are in tests/tryton."""

from collections import Counter

import pytest

from app.erp import files
from app.erp.examples import example
from app.store.erp import try_lock_erp
from app.store.twins.twins import find_twin
from tests.erp.shop import SHOP, WHOLE_SALE, body, commands, succeeded


@pytest.fixture
def held(client, twin):
    return lambda: client.get(f"/v1/twins/{twin}/erp/built-in").json()


@pytest.fixture
def job_of(client, twin):
    def post(route, **request):
        return succeeded(client, client.post(f"/v1/twins/{twin}/erp/{route}", json=request).json())

    return post


def test_a_run_is_dry_unless_it_commits_and_is_never_done_twice(run_job, twin, held):
    def run(**options):
        result = run_job(twin, "erp/runs", json=body(commands(WHOLE_SALE), **options))
        return result["executed"], result["already_executed"], result["ids"]["order"]["a"], held()["events"]

    assert run() == (9, 0, "order:1", 0)
    assert held()["objects"] == {}
    assert run(commit=True) == (9, 0, "order:1", 9)
    assert run(commit=True) == (0, 9, "order:1", 9)
    assert run(commit=True, name="again") == (9, 0, "order:2", 18)


def test_a_later_run_meets_the_documents_of_an_earlier_one_until_they_are_cleared(client, run_job, twin):
    first = body(commands("order deliver pack invoice"), commit=True)
    order = run_job(twin, "erp/runs", json=first)["ids"]["order"]["a"]
    late = body(commands("reprice", year=2022, orderId=order))
    [refusal] = run_job(twin, "erp/runs", json=late)["rejections"]
    assert (refusal["kind"], "is invoiced" in refusal["message"]) == ("commission", True)
    assert client.delete(f"/v1/twins/{twin}/erp/built-in").json()["objects"]["invoice"] == 1
    assert run_job(twin, "erp/runs", json=late)["omissions"] == 1
    assert run_job(twin, "erp/runs", json=first)["executed"] == 5


def test_a_run_waits_for_its_turn_and_can_be_cancelled_meanwhile(client, backend, run_job, twin, held):
    route = f"/v1/twins/{twin}/erp"
    with backend.engine.begin() as db:
        assert try_lock_erp(db, find_twin(db, twin).id, "built-in")
        job = client.post(f"{route}/runs?wait=1", json=body(commands("order"), commit=True)).json()
        assert client.delete(f"{route}/built-in").status_code == 409
        assert client.delete(f"/v1/jobs/{job['id']}").json()["status"] == "cancelled"
    run_job(twin, "erp/runs", json=body(commands("order")))
    assert held()["events"] == 0


def test_the_papers_formats_are_read_in_the_twins_zone(client, run_job, twin):
    client.put(f"/v1/twins/{twin}", json={"timezone": "Europe/Berlin"})
    given = [command.model_copy(update={"activity": "Prüfen"}) for command in commands("pack")]
    request = {
        "cmd": files.write_cmd(given, "Europe/Berlin").decode().replace("UTF-8", "ISO-8859-1"),
        "amap": files.write_amap({"Prüfen": ["pack_items"]}).decode(),
        "pmap": client.get("/v1/erp/mappings", params={"format": "pmap"}).text,
    }
    [refusal] = run_job(twin, "erp/runs", json=request)["rejections"]
    assert (refusal["activity"], refusal["timestamp"]) == ("Prüfen", "2021-03-01T10:00:00Z")


def test_a_gap_in_the_mappings_stops_a_run_before_it_begins(run_job, twin, held):
    request = body(commands("order deliver", colour="red"), commit=True)
    assert "'colour' is not mapped" in run_job(twin, "erp/runs", json=request, expect="failed")["detail"]
    assert held() == {"objects": {}, "events": 0}


def test_the_extracted_log_feeds_discovery_which_closes_the_loop(client, run_job, twin, job_of):
    simulation = job_of(
        "simulations", example="cancellations", max_commands=300, as_of="2021-01-04T00:00:00Z"
    )
    sent = files.read_commands(client.get(f"/v1/jobs/{simulation['id']}/commands.cmd").content)
    assert job_of("runs", simulation=simulation["id"], commit=True)["result"]["rejections"] == []
    extraction = job_of("extractions")
    reasons = {row["reason"]: row["orders"] for row in extraction["result"]["findings"]["cancellations"]}
    assert reasons == Counter(c.values["reason"] for c in sent if c.activity == "cancel_order")

    log = client.get(f"/v1/jobs/{extraction['id']}/log.jsonocel").content
    imported = run_job(twin, "imports", content=log, params={"object_type": "inquiry"})
    assert imported["orders"] == sum(command.activity == "create_inquiry" for command in sent)
    run_job(twin, "discoveries")
    nodes = client.get(f"/v1/twins/{twin}/model").json()["nodes"]
    tasks = {node.get("name") or node["id"] for node in nodes if node["type"] == "task"}
    assert tasks == {command.activity for command in sent} | {"ship_goods"}


def test_a_twins_own_model_is_simulated_with_a_script(client, twin, job_of):
    model = example("low-conversion").model.model_dump(mode="json", exclude_none=True)
    client.put(f"/v1/twins/{twin}/model", json=model).raise_for_status()
    script = {"create_inquiry": {"objects": ["id"], "values": {"size": {"min": 3, "max": 4}, "kind": "rush"}}}
    result = job_of("simulations", script=script, period="P5D")["result"]
    values = [command["values"] for command in result["commands"] if command["values"]]
    assert result["model_version"] == 1
    assert {(value["size"], value["kind"]) for value in values} == {("3", "rush"), ("4", "rush")}


def test_a_simulation_is_taken_only_from_the_same_twin(client, run_job, twin, job_of):
    extraction = job_of("extractions")["id"]
    client.put(f"/v1/twins/{twin}-other")
    for name, cause in ((twin, "is of kind erp_extraction"), (f"{twin}-other", "has no job")):
        assert cause in run_job(name, "erp/runs", json={"simulation": extraction}, expect="failed")["detail"]


def test_the_calls_for_sap_are_a_file(client, job_of):
    job = job_of("sap-exports", commands=body(commands("order"))["commands"], defaults={"DIVISION": "00"})
    order, commit = client.get(f"/v1/jobs/{job['id']}/calls.json").json()["calls"]
    assert order["parameters"]["ORDER_HEADER_IN"]["DIVISION"] == "00"
    assert commit["function"] == "BAPI_TRANSACTION_COMMIT"


def test_without_a_link_nothing_is_asked_of_tryton(client, run_job, twin):
    assert client.get(f"/v1/twins/{twin}/erp/tryton").status_code == 404
    assert "PUT /v1/twins/" in run_job(twin, "erp/pulls", expect="failed")["detail"]


def test_the_command_line_asks_what_rest_asks(cli, service, twin, tmp_path, held):
    (path := tmp_path / "sale.cmd").write_bytes(files.write_cmd(commands("order cancel")))
    there = "--twin", twin, "--data-dir", service.settings.data_dir
    assert cli("erp", "run", path, "--commit", "--master-data", SHOP.model_dump_json(), *there).status == 0
    assert "too late" in cli("erp", "extract", "-o", tmp_path / "log.jsonocel", *there).out
    assert b'"objectTypes"' in (tmp_path / "log.jsonocel").read_bytes()
    assert '"events": 2' in cli("erp", "built-in", "--clear", *there).out
    assert held()["events"] == 0
    assert "has no link to Tryton" in cli("erp", "pull", *there).err
