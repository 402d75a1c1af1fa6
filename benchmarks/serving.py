"""A real service for benchmarks, on embedded servers in a temporary folder."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import httpx

from app.runtime.service import Service, running_service
from app.settings import Settings
from benchmarks.memory import peak_megabytes


@dataclass(frozen=True)
class Served:
    service: Service
    client: httpx.Client
    start_seconds: float

    def job(self, twin: str, route: str, **body: Any) -> dict[str, Any]:
        """Posts a job as httpx does, and returns its result however long that takes."""
        params = {"wait": 60, **body.pop("params", {})}
        job = self.client.post(f"/v1/twins/{twin}/{route}", params=params, **body).raise_for_status().json()
        while not job["ended_at"]:
            job = self.client.get(f"/v1/jobs/{job['id']}?wait=60").raise_for_status().json()
        if job["status"] != "succeeded":
            raise RuntimeError(f"the job posted to {route} ended as {job['status']}: {job['error']}")
        return dict(job["result"])

    def peak_megabytes(self, program: str) -> float:
        """Of `The quote worker`, `Worker 1` or `The API`."""
        return peak_megabytes(self.service.supervisor.processes[program])


@contextmanager
def serving(
    data_dir: Path | None = None, *, workers: int = 1, demo: bool = False, **changes: Any
) -> Iterator[Served]:
    """With a `data_dir`, the data outlasts the service. `changes` are settings."""
    with TemporaryDirectory(prefix="ordertwin-benchmark-") as scratch:
        changes = {"database_url": None, "redis_url": None, "worker_idle_seconds": 0} | changes
        settings = Settings(data_dir=data_dir or Path(scratch), workers=workers, **changes)
        began = time.perf_counter()
        with (
            running_service(settings, "127.0.0.1", 0, demo=demo) as service,
            httpx.Client(base_url=service.url, trust_env=False, timeout=120) as client,
        ):
            yield Served(service, client, time.perf_counter() - began)
