"""A twin that follows sources, on a service whose jobs the test runs itself."""

from datetime import timedelta
from uuid import uuid4

from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from tests.building import MONDAY, delay, fixed, model, task

PASSWORD = "s3cr3t/p@ss word"


def order_rows(count, shipped=None):
    """Six orders a day. Each ships after two days, unless it is among the last or past `shipped`."""
    shipped = count - 12 if shipped is None else shipped
    placed = [MONDAY.replace(tzinfo=None) + timedelta(hours=4 * n + 1) for n in range(count)]
    return [
        (f"{n:05}", f"{at}", f"{at + timedelta(days=2)}" if n < shipped else None, f"{at}")
        for n, at in enumerate(placed)
    ]


class Follower:
    def __init__(self, client, backend):
        self.client, self.backend, self.twin = client, backend, f"twin-{uuid4().hex[:12]}"
        self.route = f"/v1/twins/{self.twin}"
        client.put(self.route, json={"clock": "replay"}).raise_for_status()

    def get(self, path, **params):
        return self.client.get(f"{self.route}/{path}".rstrip("/"), params=params).json()

    def put(self, status=200, **source):
        response = self.client.put(f"{self.route}/sources/erp", json={"relearn": False} | source)
        assert response.status_code == status, response.text
        return response.json()

    def run(self, job_id, expect="succeeded"):
        attempt_job(self.backend, job_id, JOB_KINDS)
        job = self.client.get(f"/v1/jobs/{job_id}").json()
        assert job["status"] == expect, job
        return job["result"] or job["error"]

    def post(self, path, expect="succeeded", **body):
        response = self.client.post(f"{self.route}/{path}", **body)
        assert response.is_success, response.text
        return self.run(response.json()["id"], expect)

    def pull(self, **options):
        return self.post("sources/erp/pulls", json=options)

    def failure(self, **options):
        return self.post("sources/erp/pulls", "failed", json=options)["detail"]

    def draw(self, hours, first="ordered_at", last="shipped_at"):
        """A model in which every order takes just so long."""
        steps = [task(first, fixed(0)), delay("wait", fixed(hours)), task(last, fixed(0))]
        self.client.put(f"{self.route}/model", json=model(steps).model_dump(mode="json")).raise_for_status()

    def refresh(self):
        """Pulls, and runs the refresh that follows."""
        return self.run((pulled := self.pull())["refresh_job_id"]) | {"pulled": pulled}

    def write(self, expect="succeeded", **options):
        return self.post("write-backs", expect, json={"source": "erp", **options})

    def steps(self):
        """For each order, when it took each step."""
        found, cursor = {}, {}
        while cursor is not None:
            page = self.get("events", limit=1000, **cursor)
            for event in page["events"]:
                found.setdefault(event["order_id"], {})[event["activity"]] = event["completed_at"]
            cursor = page["next_cursor"] and {"cursor": page["next_cursor"]}
        return found

    def lines(self, order):
        return [(line["product"], line["quantity"]) for line in self.get(f"orders/{order}")["lines"]]

    def stock(self):
        return {entry["product"]: entry for entry in self.get("stock")["products"]}
