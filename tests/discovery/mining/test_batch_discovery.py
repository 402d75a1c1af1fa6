"""Batches are found in logs that plain code wrote, and true delays are not taken for them."""

from math import ceil

import numpy as np
import polars as pl
import pytest

from app.analysis import ComparisonRequest, ForecastRequest, compare, forecast
from app.analysis.planning.schedule import ScheduleRequest, schedule
from app.discovery import discover, live_state
from app.process.graph import Delay
from app.process.log import EVENT_SCHEMA, Log, order_table
from tests.building import DAY, HOUR, at, state

CAME = np.cumsum(np.random.default_rng(0).exponential(1, 1200))
NOW = 1000.3


def learned(starts, work=0):
    """Orders come at `CAME` and are shipped at `starts`, in hours. Returns model, batches and log."""
    rows = [(str(n), "order", None, at(came), at(came), None) for n, came in enumerate(CAME)]
    rows += [(str(n), "ship", "ann", at(start), at(start + work), None) for n, start in enumerate(starts)]
    log = Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table([])).until(at(NOW))
    model = discover(log, as_of=at(NOW)).model
    return model, [node.batch for node in model.nodes if isinstance(node, Delay) and node.batch], log


def truck(hours):
    return np.ceil((hours - 16) / 24) * 24 + 16


def gathered(size, longest):
    releases, first = [], 0
    while first < len(CAME):
        full = CAME[first + size - 1] if first + size <= len(CAME) else np.inf
        leaves_at = min(full, CAME[first] + longest)
        count = int(np.searchsorted(CAME, leaves_at, side="right")) - first
        releases, first = releases + [leaves_at] * count, first + count
    return np.array(releases)


def lead_time(model):
    request = ForecastRequest(warm_up=14 * DAY, horizon=14 * DAY, replications=30)
    return forecast(model, state(), request).lead_time_seconds.mean / HOUR


def test_a_daily_truck_is_learned_placed_planned_and_can_be_changed():
    model, (batch,), log = learned(truck(CAME))
    assert [(time.at, len(time.days)) for time in batch.times] == [("16:00", 7)]
    twice = {
        "name": "twice",
        "changes": [{"type": "batch", "task": "ship", "batch": {"times": ["04:00", "16:00"]}}],
    }
    answer = compare(model, state(), ComparisonRequest(scenarios=[twice], replications=30))
    assert [o.lead_time_seconds.mean / HOUR for o in answer.scenarios] == pytest.approx([12, 6], abs=0.5)
    present = live_state(model, log, as_of=at(NOW))
    assert len(present.orders) == ((CAME <= NOW) & (truck(CAME) > NOW)).sum()
    plan = schedule(model, present, ScheduleRequest(solver="search", time_limit=0.1, replications=0))
    assert {o.completion_at.replace(second=0) for o in plan.orders} == {at(24 * ceil(NOW / 24) + 16)}


def test_a_delay_before_the_truck_keeps_its_mean():
    model, (batch,), _ = learned(truck(CAME + np.random.default_rng(1).exponential(30, len(CAME))))
    assert batch.times and lead_time(model) == pytest.approx(30 + 12, rel=0.1)


@pytest.mark.parametrize(("size", "longest"), [(6, 1000), (5000, 8), (6, 6)])
def test_a_size_and_a_longest_wait_are_learned(size, longest):
    starts = gathered(size, longest)
    model, (batch,), _ = learned(starts)
    assert batch.size == (size if size < 5000 else None)
    assert batch.max_wait == longest * HOUR or longest == 1000
    assert lead_time(model) == pytest.approx((starts - CAME)[:990].mean(), rel=0.1)


def test_a_batch_that_one_person_works_through_is_learned():
    _, (batch,), _ = learned(gathered(6, 1000) + np.arange(len(CAME)) % 6 * 0.05, work=0.05)
    assert batch.size == 6


@pytest.mark.parametrize("waits", [8, np.random.default_rng(2).exponential(8, len(CAME))])
def test_a_true_delay_is_no_batch(waits):
    assert not learned(CAME + waits)[1]
