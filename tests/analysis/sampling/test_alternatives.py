"""Batches of many kinds of orders, against queueing theory and single quotes."""

import numpy as np
import pytest
from scipy.stats import gamma

from app.analysis import BatchQuoteRequest, QuoteRequest, quote, quote_batch
from tests.building import HOUR, at, delay, edge, exponential, fixed, gateway, model, path, state, task

STEPS = [task(name, exponential(0.8)) for name in "abc"]
HOURLY = {"interarrival": exponential(1)}


def batch(process, orders, most_own_runs=10, **settings):
    request = BatchQuoteRequest(orders=orders, **settings)
    return quote_batch(process, state(), request, most_own_runs=most_own_runs)


def hours(found):
    """By order, the lead times at the levels that were asked for."""
    return np.array([each.lead_time_seconds.quantiles for each in found.quotes]) / HOUR


def test_a_busy_line_of_single_servers_meets_theory():
    """The times in a line of M/M/1 queues are independent, each exponential with mean 1 / (mu - lambda)."""
    line, levels = model(STEPS, arrivals=HOURLY), (0.5, 0.9)
    orders = [{"released_at": at(250 + 4 * n)} for n in range(12)]
    expected = gamma(3, scale=1 / (1.25 - 1)).ppf(levels)
    corrected, plain = (batch(line, orders, runs, replications=2000, quantiles=levels) for runs in (1, 0))
    # A single quote's standard error is 2%.
    assert hours(corrected).mean(axis=0) == pytest.approx(expected, rel=0.04)
    assert (hours(plain).mean(axis=0) > 1.04 * expected).all()
    assert (corrected.probing.anchors, plain.probing.anchors) == (1, 0)
    assert corrected.probing.correction > 0.04


def test_an_order_that_meets_no_queue_is_not_corrected():
    bypass = {"overrides": [{"when": {"class": "direct"}, "probability": 1}]}
    line = {"overrides": [{"when": {"class": "direct"}, "probability": 0}]}
    edges = [
        *(edge("start", "way"), edge("way", "a", probability=1, **line), *path("a", "b", "c", "end")),
        *(edge("way", "post", probability=0, **bypass), edge("post", "end")),
    ]
    nodes = [gateway("way", "exclusive"), *STEPS, delay("post", exponential(8))]
    process = model(nodes, edges, arrivals=HOURLY)
    direct = {"id": "x", "class": "direct", "released_at": at(20)}
    found = batch(process, [direct, *({"released_at": at(10 + n)} for n in range(12))], replications=300)
    assert found.probing.anchors
    assert found.quotes[0].raw == quote(process, state(), QuoteRequest(order=direct, replications=300)).raw


def test_orders_whose_dates_differ_only_by_their_release_share_a_probe():
    found = batch(model([delay("post", exponential(5))]), [{"released_at": at(3 * n)} for n in range(300)])
    assert found.probing.probes == 2  # each is compared with 200 others
    assert found.probing.sharing_error < 1e-6 and not found.probing.anchors
    assert hours(found)[:, 1:] == pytest.approx(np.tile(5 * np.log([2, 10]), (300, 1)), rel=0.12)


def test_shared_dates_keep_to_the_times_of_a_truck():
    process = model([delay("truck", fixed(0), batch={"times": ["16:00"]})])
    found = batch(process, [{"released_at": at(n + 0.5)} for n in range(24)])
    assert [each.promise_at for each in found.quotes] == [at(16)] * 16 + [at(40)] * 8


def test_orders_that_differ_too_seldom_for_the_pilot_to_see_keep_their_own_probes():
    rare = {"type": "empirical", "values": [HOUR] * 249 + [100 * HOUR]}
    process = model([delay("post", fixed(1), overrides=[{"when": {"class": "odd"}, "duration": rare}])])
    orders = [{"class": name, "released_at": at(n)} for name in ("plain", "odd") for n in range(8)]
    found = batch(process, orders, replications=4000, quantiles=(0.999,))
    assert hours(found).ravel() == pytest.approx([1] * 8 + [100] * 8)


def test_the_exact_method_quotes_each_as_a_single_quote_does():
    line, settings = model(STEPS, arrivals=HOURLY), {"replications": 20, "method": "exact"}
    orders = [{"id": f"{n}", "released_at": at(n)} for n in range(12)]
    found = batch(line, orders, **settings)
    singles = (quote(line, state(), QuoteRequest(order=o, explain=False, **settings)) for o in orders)
    assert found.quotes == tuple(singles) and not found.approximate and found.probing is None
