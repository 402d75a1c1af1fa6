import re
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

from app.settings import Settings
from app.store.backups import write_backup

DOCS = Path(__file__).parents[2] / "docs"
SETTINGS = (DOCS / "reference/settings.md").read_text()
OPERATIONS = (DOCS / "guides/operations.md").read_text()


def test_the_requests_in_the_guide_succeed(client, twin):
    requests = re.findall(
        r"```http\n(\w+) (\S+)\n(.*?)```", (DOCS / "reference/api.md").read_text(), re.DOTALL
    )
    results = {}
    for method, path, body in requests:
        headers = {"Content-Type": "application/json"}
        response = client.request(method, path.replace("orders", twin), content=body, headers=headers)
        assert response.status_code == 200 and not response.json().get("error"), response.text
        results[path.rpartition("/")[2]] = response.json().get("result")
    assert results["quotes"]["promise_at"] > "2026-01-05T10"  # Ann has two orders to pack first


def test_every_limit_is_documented_with_its_default():
    sizes = {1 << 30: "1 GiB", 32 << 20: "32 MiB"}
    for name, field in Settings.model_fields.items():
        if name.startswith("max_"):
            assert f"| `{name.upper()}` | {sizes.get(field.default, f'{field.default:,}')} |" in SETTINGS


def test_a_historian_that_is_partitioned_as_described_goes_on_working(spare_api):
    def post(order):
        event = {"order_id": order, "activity": "Pack", "completed_at": "2026-01-05T09:00:00Z"}
        return client.post("/v1/twins/t/events", json={"events": [event]}).json()["events"]

    with spare_api() as (client, backend):
        client.put("/v1/twins/t")
        post("before")
        with backend.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
            db.exec_driver_sql(re.search(r"```sql\n(.*?)```", OPERATIONS, re.DOTALL)[1])
        assert (post("before"), post("after")) == (0, 1)
        events = client.get("/v1/twins/t/events").json()["events"]
        write_backup(backend.engine, backup := BytesIO())
    assert [event["order_id"] for event in events] == ["before", "after"]
    assert len(ZipFile(backup).read("events.tsv").splitlines()) == 2
