"""Generates a client from docs/openapi.json and walks the tutorial with it. Run by `make test-client`."""

import re
import subprocess
import sys
from importlib import import_module
from io import BytesIO
from pathlib import Path
from pkgutil import walk_packages

import pytest

ROOT = Path(__file__).parents[2]
ORDERS = (ROOT / "app/examples/orders.csv").read_bytes()
MANUAL = (ROOT / "docs/reference/api.md").read_text()
PROBLEM = "urn:ordertwin:problem:"


@pytest.fixture(scope="module")
def operations(tmp_path_factory):
    """The generated modules by their operation's name. The manual's own command makes them."""
    folder = tmp_path_factory.mktemp("client")
    (folder / "docs").symlink_to(ROOT / "docs")
    [command] = re.findall(r"^openapi-python-client (?:.*\\\n)*.*", MANUAL, re.MULTILINE)
    done = subprocess.run(
        f"{command} --fail-on-warning", shell=True, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    sys.path.insert(0, str(folder))
    found = walk_packages(import_module("ordertwin_client.api").__path__, "ordertwin_client.api.")
    yield {one.name.rpartition(".")[2]: import_module(one.name) for one in found if not one.ispkg}
    sys.path.remove(str(folder))


@pytest.fixture
def call(operations, service):
    from ordertwin_client import Client

    with Client(service.url, raise_on_unexpected_status=True, httpx_args={"trust_env": False}) as client:
        yield lambda name, *path, **given: operations[name].sync(*path, client=client, **given)


def test_every_operation_has_a_function(operations, client):
    paths = client.get("/openapi.json").json()["paths"]
    assert operations.keys() == {one["operationId"] for path in paths.values() for one in path.values()}


def test_the_tutorial(call):
    from ordertwin_client import models
    from ordertwin_client.types import File

    def result(name, **given):
        job = call(name, "tutorial", wait=60, **given)
        while not job.ended_at:  # the worker may still be compiling
            job = type(job).from_dict(call("read_job", job.id, wait=60).to_dict())
        return job.result or job.error

    def imported(content, **options):
        return result("post_import", body=File(BytesIO(content)), **options)

    call("put_twin", "tutorial", body=models.TwinSettings.from_dict({"clock": "replay"}))
    assert call("post_quote", "tutorial", body=None).type_ == PROBLEM + "no-model"
    assert imported(ORDERS, dry_run=True).milestones[-1] == "Delivered At"
    assert imported(ORDERS).changes.added == len(ORDERS.splitlines()) - 1
    result("post_discovery", body=None)
    quote = result(
        "post_quote", body=models.QuoteRequest(order=models.OrderTerms(id="SO-9001"), confidence=0.95)
    )
    assert quote.promise_at > quote.as_of
    assert [made.promise_at for made in call("list_promises", "tutorial").promises] == [quote.promise_at]
    assert result("post_backtest", body=models.TwinBacktestRequest(cuts=2)).new_orders.orders > 0

    mirror = models.PostImportMode.MIRROR
    assert imported(re.sub(rb"SO-1604,.*\n", b"", ORDERS), mode=mirror).changes.removed == 1
    assert call("read_order", "tutorial", "SO-1604").type_ == PROBLEM + "not-found"
    cut_off = b"\n".join(ORDERS.splitlines()[:-20])
    assert imported(cut_off, mode=mirror).type_ == PROBLEM + "unconfirmed-removals"

    # What else an integration reads comes typed too, and a model can go back as it came.
    assert call("read_state", "tutorial").orders and call("search_orders", "tutorial").orders
    assert call("read_accuracy", "tutorial").promises.made == 1
    model = call("read_model", "tutorial").to_dict()
    assert not isinstance(call("put_model", "tutorial", body=models.Model.from_dict(model)), models.Problem)
    assert call("read_model", "tutorial").to_dict() == model


def test_the_manuals_example(operations, service, twin, run_job, capsys, monkeypatch):
    run_job(twin, "imports", content=ORDERS)
    run_job(twin, "discoveries", json={"as_of": "2025-10-01T00:00:00Z"})
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    [example] = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
    exec(example.replace("http://127.0.0.1:8000", service.url).replace('"orders"', repr(twin)), {})
    assert re.match(r"\d{4}-\d\d-\d\d ", capsys.readouterr().out)
