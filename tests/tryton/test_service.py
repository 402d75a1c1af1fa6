import json
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest
from sqlalchemy import text

from app.core.errors import InvalidInput
from app.erp.executor import ExecutionJournal
from app.erp.tryton.records import SALE
from app.runtime.supervisor import python_program
from app.services.erp.links import session_on
from app.store.erp import StoredLink
from app.store.schema import all_tables
from tests.erp.shop import WHOLE_SALE, body, commands, run


@pytest.fixture
def linked(client, twin, tryton):
    client.put(f"/v1/twins/{twin}/erp/tryton", json=vars(tryton)).raise_for_status()
    return twin


@pytest.fixture
def sales(session):
    before = session.call(SALE, "search_count", [])
    return lambda: session.call(SALE, "search_count", []) - before


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_cancelled_run_goes_on_when_it_is_posted_again(client, run_job, linked, year, sales):
    request = body(commands(" ".join(["order"] * 6), year), target="tryton")
    assert (run_job(linked, "erp/runs", json=request)["executed"], sales()) == (6, 0)
    job = client.post(f"/v1/twins/{linked}/erp/runs", json=request | {"commit": True}).json()
    until(lambda: sales() >= 2)
    assert client.delete(f"/v1/jobs/{job['id']}").json()["status"] == "cancelled"
    result = run_job(linked, "erp/runs", json=request | {"commit": True})
    assert result["already_executed"] >= 1
    assert (result["executed"] + result["already_executed"], sales()) == (6, 6)


def test_a_killed_worker_repeats_nothing(client, service, linked, year, sales):
    request = body(commands(" ".join(["order"] * 5), year), target="tryton", commit=True)
    route = client.post(f"/v1/twins/{linked}/erp/runs", json=request).headers["Location"]
    until(lambda: sales() >= 2)
    service.supervisor.processes["Worker 1"].kill()
    service.supervisor.start(python_program("Worker 1", service.settings, "workers.worker", "work"))
    until(lambda: client.get(route).json()["ended_at"])
    result = client.get(route).json()["result"]
    assert result["already_executed"] >= 1
    assert (result["rejections"], sales()) == ([], 5)


def test_a_recurring_pull_follows_an_order_until_it_is_paid(client, run_job, linked, erp, session, year):
    base, given = f"/v1/twins/{linked}", commands(WHOLE_SALE, year)
    tally = run(erp, given[:6], journal := ExecutionJournal("in two parts"))
    [sale] = session.search(SALE, [("id", "=", int(tally.ids["order"]["a"].split(",")[1]))], "number")

    def steps():
        events = client.get(f"{base}/events", params={"order_id": sale["number"]}).json()["events"]
        return [event["activity"] for event in sorted(events, key=lambda event: event["completed_at"])]

    first = run_job(linked, "erp/pulls")
    assert steps() == ["place_order", "change_price", "create_delivery", "pack_items"]
    assert run_job(linked, "erp/pulls", json={"full": True})["events"] == 0

    run(erp, given, journal)
    client.put(f"{base}/recurring-jobs/pull", json={"kind": "erp_pull", "every": "PT1H"}).raise_for_status()
    until(lambda: "clear_invoice" in steps())
    job = client.get(f"{base}/recurring-jobs/pull").json()["last_job"]
    second = client.get(f"/v1/jobs/{job['id']}").json()["result"]
    assert (second["events"], second["open_orders"]) == (3, first["open_orders"] - 1)


def test_a_twin_quotes_from_what_it_pulled(run_job, client, linked, year):
    simulation = {"example": "cancellations", "max_commands": 40, "as_of": f"{year}-01-04T00:00:00Z"}
    sent = run_job(linked, "erp/simulations", json=simulation)
    request = {name: sent[name] for name in ("commands", "master_data")} | {
        "target": "tryton",
        "commit": True,
    }
    assert run_job(linked, "erp/runs", json=request)["rejections"] == []
    pulled = run_job(linked, "erp/pulls")
    run_job(linked, "discoveries")
    assert len(client.get(f"/v1/twins/{linked}/state").json()["orders"]) == pulled["open_orders"]
    assert run_job(linked, "quotes")["lead_time_seconds"]["mean"] > 0
    assert run_job(linked, "erp/extractions", json={"source": "tryton"})["events"] >= len(sent["commands"])


def test_the_password_is_nowhere_in_plain_text(client, backend, run_job, linked, tryton):
    run_job(linked, "erp/runs", json=body(commands("order"), target="tryton"))
    route = f"/v1/twins/{linked}/erp/tryton"
    answers = [client.get(route), client.put(route, json=vars(tryton) | {"user": None}), client.get(route)]
    assert [answer.status_code for answer in answers] == [200, 422, 200]
    assert not any(tryton.password in answer.text for answer in answers)
    with backend.engine.begin() as db:
        holding = "SELECT count(*) FROM {} AS entry WHERE strpos(entry::text, :password) > 0"
        tables = [name for name in all_tables().tables if db.scalar(text(holding.format(name)), vars(tryton))]
    assert tables == []
    assert client.delete(route).status_code == 200
    assert client.get(route).status_code == 404


def test_the_command_line_links_a_twin_and_pulls(cli, service, twin, tryton, monkeypatch):
    monkeypatch.setenv("ORDERTWIN_ALLOWED_HOSTS", "127.0.0.1")
    monkeypatch.setenv("ORDERTWIN_TRYTON_PASSWORD", tryton.password)
    there = "--twin", twin, "--data-dir", service.settings.data_dir
    cli("erp", "link", "--url", tryton.url, "--database", tryton.database, "--user", tryton.user, *there)
    pulled = json.loads(cli("erp", "pull", "--json", *there).out)
    assert json.loads(cli("erp", "tryton", *there).out)["pulled_at"] == pulled["as_of"]


@pytest.mark.parametrize(
    ("slip", "cause"),
    [({"user": "nobody"}, "refused the user or the password"), ({"database": "none"}, "no such database")],
)
def test_a_link_that_does_not_work_is_not_kept(client, twin, tryton, slip, cause):
    route = f"/v1/twins/{twin}/erp/tryton"
    assert cause in client.put(route, json=vars(tryton) | slip).json()["detail"]
    assert client.get(route).status_code == 404


@pytest.fixture
def impostor():
    """A server on loopback that redirects under /moved, and otherwise quotes the request in an error."""
    paths = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            paths.append(self.path)
            request = self.rfile.read(int(self.headers["Content-Length"])).decode()
            self.send_response(307 if self.path.startswith("/moved") else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(json.dumps({"error": [f"cannot serve {request}"]}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}", paths
        server.shutdown()


def test_no_redirect_is_followed_and_no_echo_of_the_password_is_passed_on(client, twin, impostor):
    url, paths = impostor
    login = {"database": "sales", "user": "ann", "password": 'sesame "ö"'}
    moved, echoed = (
        client.put(f"/v1/twins/{twin}/erp/tryton", json=login | {"url": url + path}).json()["detail"]
        for path in ("/moved", "")
    )
    assert "redirects are not followed" in moved
    assert ("cannot serve" in echoed, "sesame" in echoed) == (True, False)
    assert paths == ["/moved/sales/rpc/", "/sales/rpc/"]


def test_a_stored_link_is_not_called_once_its_host_is_off_the_list(service, impostor):
    url, paths = impostor
    settings, link = (
        service.settings.model_copy(update={"allowed_hosts": ""}),
        StoredLink(0, url, "a", "b", "c"),
    )
    with pytest.raises(InvalidInput, match="ORDERTWIN_ALLOWED_HOSTS"), session_on(settings, link):
        pass
    assert paths == []
