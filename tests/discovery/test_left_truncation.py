"""An export of the open orders and of those that finished lately lacks the quick ones among the old."""

from datetime import timedelta
from math import inf, log

import numpy as np
import polars as pl
import pytest

from app.analysis import ForecastRequest, QuoteRequest, forecast, learn, quote
from app.discovery import Endings, live_state
from app.discovery.left_truncation import ends_known_from
from app.process.log import EVENT_SCHEMA, Log
from tests.building import DAY, at

DAYS, MEAN_DAYS = 200, 20
NOW = at(24 * DAYS)


def spans():
    """Twenty orders a day, whose lead times are exponential."""
    random = np.random.default_rng(0)
    releases = np.sort(random.uniform(0, DAYS, 20 * DAYS))
    return releases, releases + random.exponential(MEAN_DAYS, len(releases))


def export(last_days):
    rows = [
        (f"SO-{number}", activity, None, None, at(0) + timedelta(days=day), None)
        for number, (release, end) in enumerate(zip(*spans(), strict=True))
        for activity, day in (("Placed", release), ("Delivered", end))
        if end > DAYS - last_days and day < DAYS
    ]
    return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"))


@pytest.mark.parametrize("last_days", [15, 90])
def test_dates_are_those_of_the_whole_process(last_days):
    history = export(last_days)
    model = learn(history, as_of=NOW, endings=Endings(finishing=("Delivered",))).model
    state = live_state(model, history, as_of=NOW)
    answer = quote(model, state, QuoteRequest(quantiles=(0.5, 0.9)))
    expected = MEAN_DAYS * DAY * np.array([log(2), log(10)])
    assert answer.lead_time_seconds.quantiles == pytest.approx(expected, rel=0.2)
    assert any("finished orders" in doubt for doubt in answer.doubts) == (last_days == 15)
    # An exponential lead time has no memory.
    orders = forecast(model, state, ForecastRequest(quantiles=(0.5,), replications=50)).orders
    left = np.median([(order.completion_at[0] - NOW).total_seconds() for order in orders])
    assert left == pytest.approx(expected[0], rel=0.25)


@pytest.mark.parametrize("least_days", [0, 60])
def test_a_log_that_starts_empty_is_not_truncated(least_days):
    releases, ends = spans()
    ends += least_days
    assert ends_known_from(releases, np.where(ends < DAYS, ends, inf), DAYS) == -inf


def test_nor_is_one_whose_orders_end_in_a_monthly_run():
    releases, _ = spans()
    ends = (releases // 30 + 1) * 30
    assert ends_known_from(releases, np.where(ends < DAYS, ends, inf), DAYS) == -inf
