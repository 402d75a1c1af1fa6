"""Prometheus metrics of the service, read from Postgres so that every API process agrees."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import get_args

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from app.services.backend import Backend, Queue
from app.services.catalog import JOB_KINDS
from app.services.twins.feeds import source_trouble
from app.store.database import repeatable_read
from app.store.jobs.jobs import backlog_of
from app.store.jobs.notifications import count_workers
from app.store.pruning import count_outcomes
from app.store.sources import list_sources
from app.store.twins.twins import list_twins
from app.store.write_backs import count_failed

_QUEUE_GAUGES = {
    "ordertwin_jobs_queued": "Jobs that wait for a worker.",
    "ordertwin_jobs_running": "Jobs that a worker is at, including cancelled ones that have not stopped yet.",
    "ordertwin_queue_wait_seconds": "The age of the oldest queued job.",
    "ordertwin_workers": "Workers that take jobs.",
}


def service_metrics(backend: Backend) -> Iterator[Metric]:
    with repeatable_read(backend.engine) as db:
        queues = {queue: (*backlog_of(db, queue), count_workers(db, queue)) for queue in get_args(Queue)}
        outcomes, twins, sources = count_outcomes(db), list_twins(db), list_sources(db)
        unwritten = [count_failed(db, source) for source in sources]

    for position, (name, meaning) in enumerate(_QUEUE_GAUGES.items()):
        gauge = GaugeMetricFamily(name, meaning, labels=["queue"])
        for queue, figures in queues.items():
            gauge.add_metric([queue], figures[position])
        yield gauge

    ended = CounterMetricFamily("ordertwin_jobs_ended", "Jobs that have ended.", labels=["kind", "status"])
    # From zero, or Prometheus would see no increase at a kind's first failure.
    counts = {(kind, status): 0 for kind in JOB_KINDS for status in ("succeeded", "failed", "cancelled")}
    for labels, count in (counts | {(kind, status): count for kind, status, count in outcomes}).items():
        ended.add_metric(labels, count)
    yield ended

    age = GaugeMetricFamily(
        "ordertwin_data_age_seconds", "Time since a twin's newest event or snapshot.", labels=["twin"]
    )
    for twin in twins:
        if twin.newest_data_at:
            age.add_metric([twin.name], (datetime.now(UTC) - twin.newest_data_at).total_seconds())
    yield age

    names, of_source = {twin.id: twin.name for twin in twins}, ["twin", "source"]
    up = GaugeMetricFamily(
        "ordertwin_source_up", "0 if its last pull failed or is overdue.", labels=of_source
    )
    age = GaugeMetricFamily("ordertwin_source_age_seconds", "Time since it was last read.", labels=of_source)
    failed = GaugeMetricFamily(
        "ordertwin_source_unwritten_orders", "Open orders whose write-back has failed.", labels=of_source
    )
    for source, count in zip(sources, unwritten, strict=True):
        up.add_metric(which := [names[source.twin_id], source.name], not source_trouble(source))
        failed.add_metric(which, count)
        if source.pulled_at:
            age.add_metric(which, (datetime.now(UTC) - source.pulled_at).total_seconds())
    yield from (up, age, failed)

    yield GaugeMetricFamily("ordertwin_broker_up", "1 if the broker answers.", backend.broker_answers())
