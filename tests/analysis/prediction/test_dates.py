"""Every question takes one route to a date, and that route is not misled by its own data."""

from dataclasses import replace
from functools import cache
from math import sqrt

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri

from app.analysis import (
    BatchQuoteRequest,
    ForecastRequest,
    QuoteRequest,
    forecast,
    learn,
    quote,
    quote_batch,
)
from app.analysis.prediction.quantiles import ANCHORS
from app.analysis.prediction.recalibration import factors_from
from app.analysis.promises.risks import RiskRequest, check_risks
from app.analysis.promises.standing import Promised
from app.discovery import Endings, live_state, outcomes_of
from app.process.log import EVENT_SCHEMA, Log
from app.process.orders import Order
from app.process.state import OpenOrder, StateHistory
from app.services.orders.order_book import OrderBookRequest, order_book_in, outlook_in
from app.services.twins.context import TwinContext
from tests.building import DAY, HOUR, at, exponential, model, order, state, task
from tests.shop import GAP_HOURS, shop_log

COUNT = 600
DONE = Endings(finishing=("Delivered",))


def workshop(rule):
    slow = [{"when": {"class": "large"}, "duration": exponential(1.5)}]
    arrivals = {"value": exponential(1), "due_after": exponential(20), "classes": {"small": 3, "large": 1}}
    process = model(
        [task("make", exponential(0.4), overrides=slow), task("pack", exponential(0.3))],
        arrivals={"interarrival": exponential(1), **arrivals},
        policy={"priority": rule},
    )
    others = (
        order(f"o{n}", -1, **({"profit": 900 * n, "due_at": 3 * n + 1} if n % 2 else {})) for n in range(8)
    )
    return process, state(*others)


@cache
def learned_shop():
    """Learned some weeks before orders slowed down, so that every step of the route has an effect."""
    log = shop_log(500, 300, 1.6)
    process = learn(log, as_of=at(300 * GAP_HOURS), endings=DONE).model
    return process, live_state(process, log, as_of=at(500 * GAP_HOURS))


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    company=st.sampled_from(["profit", "due_date", "fifo", "learned", "learned"]),
    terms=st.sampled_from([{}, {"profit": 5000}, {"class": "large"}, {"attributes": {"region": "far"}}]),
    commits=st.integers(0, 3),
    level=st.sampled_from([0.5, 0.9]),
    seed=st.integers(0, 99),
)
def test_every_question_gives_an_order_the_same_chance(company, terms, commits, level, seed):
    process, now = learned_shop() if company == "learned" else workshop(company)
    sold = [OpenOrder(Order(id=f"sold {n}", released_at=now.as_of, **terms)) for n in range(commits)]
    history = replace(now.history or StateHistory(process), added=frozenset(e.order.id for e in sold))
    now = replace(now, orders=(*now.orders, *sold), history=history)
    name, asked = now.orders[-1].order.id, {"replications": COUNT, "seed": seed}
    date = quote(
        process, now, QuoteRequest(order={"id": name}, confidence=level, explain=False, **asked)
    ).promise_at

    asked["seed"] += 1
    batch = BatchQuoteRequest(orders=[{"id": name}, {"profit": 1}], requested_at=date, **asked)
    outlook = outlook_in(context := TwinContext(process, now), OrderBookRequest(**asked), None)
    book = order_book_in(context, outlook, {name: Promised(date, date)})
    levels = np.arange(1, 100) / 100
    foreseen = forecast(process, now, ForecastRequest(quantiles=levels.tolist(), points=2, **asked)).orders[
        -1
    ]
    risks = check_risks(process, now, RiskRequest(promises={name: date}, **asked)).orders
    chances = [
        quote_batch(process, now, batch).quotes[0].requested.chance,
        *(each.chance for each in (*book.orders, *risks) if each.order_id == name),
        np.mean([completion is not None and completion <= date for completion in foreseen.completion_at]),
    ]
    assert chances == pytest.approx([level] * 4, abs=3.5 * sqrt(2 * level * (1 - level) / COUNT))


def dates_and_outcomes(factor, count=400):
    """Lognormal times, which turn out so many times as long as predicted."""
    took = factor * DAY * np.exp(0.3 * ndtri((np.arange(count) + 0.5) / count))
    return np.tile(DAY * np.exp(0.3 * ndtri(ANCHORS)), (count, 1)), took


@pytest.mark.parametrize(("truth", "factor"), [(1, 1), (1.05, 1), (2, 2), (0.5, 0.5)])
def test_a_clear_error_is_corrected_and_the_luck_of_a_period_is_not(truth, factor):
    assert factors_from(*dates_and_outcomes(truth), np.full(400, np.inf), 400) == pytest.approx(
        factor, rel=0.03
    )


def test_orders_that_are_still_open_count_as_censored_errors():
    dates, took = dates_and_outcomes(2, 4000)
    watched = np.random.default_rng(0).uniform(0, 5 * DAY, 4000)
    assert factors_from(dates, np.where(took <= watched, took, np.inf), watched, 4000) == pytest.approx(
        2, rel=0.05
    )
    assert np.isnan(factors_from(dates, np.full(4000, np.inf), watched / 100, 4000)).all()


def log_of(releases, ends, starts=None):
    """Times are hours. An order with an infinite end has its first event alone."""
    rows = [(f"o{n}", "Placed", None, None, at(time), None) for n, time in enumerate(releases.tolist())]
    rows += [
        (f"o{n}", "Delivered", *((None, None) if starts is None else ("Ann", at(starts[n]))), at(time), None)
        for n, time in enumerate(ends.tolist())
        if time < np.inf
    ]
    return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"))


def single_server(releases, work):
    starts, free = [], 0
    for release, hours in zip(releases.tolist(), work.tolist(), strict=True):
        starts.append(free := max(free, release))
        free += hours
    return log_of(releases, starts + work, starts)


@pytest.mark.parametrize("hours", [2900, 3300])
def test_a_backlog_that_the_simulation_sees_does_not_count_twice(hours):
    """From hour 2,000 to 2,600 twice as many orders come. The backlog then melts."""
    random = np.random.default_rng(0)
    releases = np.sort(np.append(random.uniform(0, 3400, 1190), random.uniform(2000, 2600, 260)))
    log = single_server(releases, random.gamma(4, 0.5, len(releases)))
    process = learn(log, as_of=at(2000), endings=DONE).model
    now = live_state(process, log, as_of=at(hours))
    ahead = len(now.orders) + 0.5
    promised = quote(process, now, QuoteRequest(replications=300)).lead_time_seconds.quantiles[2] / HOUR
    assert ahead > 20
    assert promised == pytest.approx(2 * ahead + ndtri(0.9) * sqrt(ahead), rel=0.15)


def test_orders_that_are_never_closed_stretch_no_date_and_are_counted():
    random = np.random.default_rng(0)
    releases, lead_times = np.sort(random.uniform(0, 90 * 24, 900)), random.exponential(24, 900)
    log = log_of(releases, np.where(np.arange(900) % 4, releases + lead_times, np.inf))
    process = learn(log, as_of=at(90 * 24), endings=DONE).model
    now = live_state(process, log, as_of=at(90 * 24))
    answer = quote(process, now, QuoteRequest())
    assert answer.lead_time_seconds.quantiles[2] == pytest.approx(np.log(10) * DAY, rel=0.25)
    assert f"{len(now.dormant)} of 900 orders were never closed" in answer.doubts[0]
    assert 200 < len(now.dormant) <= 230
    (risk,) = check_risks(process, now, RiskRequest(promises={"o0": at(99 * 24)}, replications=20)).orders
    assert (risk.chance, risk.expected_at) == (0, None)
    assert (
        "may never go on" in quote(process, now, QuoteRequest(order={"id": "o0"}, replications=20)).doubts[0]
    )


def test_orders_behind_a_stoppage_are_not_taken_for_never_closed():
    random = np.random.default_rng(0)
    releases = np.sort(random.uniform(0, 90 * 24, 900))
    ends = releases + random.exponential(12, 900)
    log = log_of(releases, np.where(ends < 70 * 24, ends, np.inf))
    assert len(outcomes_of(log, as_of=at(90 * 24), endings=DONE).orders) == 900


def test_a_queue_that_runs_empty_is_no_truncated_export_but_missing_slow_orders_are():
    random = np.random.default_rng(3)
    releases = np.sort(random.uniform(0, 1500, 1400))
    whole = single_server(releases, random.exponential(1, 1400))
    assert not outcomes_of(whole, as_of=whole.newest, endings=DONE).windows
    ends = releases + random.exponential(50, 1400)
    truncated = log_of(releases[ends < 1500], ends[ends < 1500])
    assert len(outcomes_of(truncated, as_of=truncated.newest, endings=DONE).windows) == 1


@pytest.mark.parametrize(("share", "words"), [(0.1, "a chance of 1"), (0.9, "No time can be given")])
def test_the_sentence_gives_no_mean_of_runs_that_never_finished(share, words):
    overrides = [{"when": {"class": "odd"}, "duration": {"type": "fixed", "value": 3000 * DAY}}]
    mix = {"interarrival": exponential(10), "classes": {"odd": share, "plain": 1 - share}}
    process = model(
        [task("make", exponential(1), overrides=overrides)],
        agents=[{"id": "make-agent", "count": 999}],
        arrivals=mix,
    )
    sentence = quote(process, state(), QuoteRequest(replications=2000, seed=1)).breakdown.sentence
    assert words in sentence and "day" not in sentence
