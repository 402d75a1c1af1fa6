"""The Prometheus metrics route."""

from collections.abc import Iterator
from dataclasses import dataclass

from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse
from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.registry import Collector

from app.api.parameters import TheBackend
from app.services.backend import Backend
from app.services.metrics import service_metrics

router = APIRouter(tags=["health"])


@dataclass(eq=False)
class _Service(Collector):
    backend: Backend

    def collect(self) -> Iterator[Metric]:
        return service_metrics(self.backend)


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(backend: TheBackend, request: Request) -> PlainTextResponse:
    """Latency, queues, outcomes of jobs and the age of each twin's data, in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(request.app.state.latency)
    registry.register(_Service(backend))
    return PlainTextResponse(generate_latest(registry), media_type="text/plain; version=0.0.4")
