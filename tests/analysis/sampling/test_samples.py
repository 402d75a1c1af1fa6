"""The fast method agrees with the exact one, with and without queues."""

from dataclasses import replace
from math import sqrt

import numpy as np
import pytest

from app.analysis import QuoteRequest, quote
from app.analysis.sampling.samples import Sampling, sample_completions
from app.process.model import UNLIMITED
from app.process.snapshot import Availability
from app.process.state import OpenOrder, Position
from app.process.stock.position import Stock, StockPosition
from app.simulation import Scenario, replicate, set_up
from app.simulation.copies import with_copies
from tests.building import (
    DAY,
    HOUR,
    at,
    delay,
    edge,
    exponential,
    fixed,
    gateway,
    model,
    order,
    path,
    state,
    task,
)

COUNT = 1000
LEARNED = {"pick": {"basis": "observed"}}


def warehouse(seats, **more):
    """Ten orders an hour, and half an hour of work at each of two tasks: five seats are fully loaded."""
    return model(
        [
            delay("approve", exponential(6), uncertainty=0.2),
            task("pick", exponential(0.5), "pickers", needs_stock=True),
            task("pack", exponential(0.5), "packers"),
            delay("carrier", exponential(4)),
        ],
        agents=[{"id": "pickers", "count": seats}, {"id": "packers", "count": seats}],
        arrivals={"interarrival": exponential(0.1)},
        **more,
    )


def waiting(node, count):
    return [OpenOrder(order(f"{node}-{n}", -1), (Position({node: 1}, at(-1)),)) for n in range(count)]


def asking(process, others, name="new", **more):
    own = [order(name, lines=[{"product": "bolt", "quantity": 1}])] * (name == "new")
    return Scenario(process, state(*others, *own, **more), 90 * DAY, seed=3, watch=[name], quoted=name)


def agreeing(scenario):
    """The fast samples, once their 50 and 90% dates are within three standard errors of the exact ones."""
    fast, exact = (sample_completions(scenario, Sampling(COUNT, method)) for method in ("fast", "exact"))
    assert fast.completions.shape == (COUNT, 1) and not exact.approximate
    for level in (0.5, 0.9):
        kept = (exact.completions <= np.quantile(fast.completions, level)).mean()
        assert kept == pytest.approx(level, abs=3 * sqrt(level * (1 - level) / COUNT))
    return fast


def test_an_order_that_hardly_queues_is_simulated_alone():
    assert agreeing(asking(warehouse(14), waiting("approve", 60))).is_unaffected


def test_an_order_behind_a_backlog_shares_futures():
    fast = agreeing(asking(warehouse(6), waiting("approve", 60) + waiting("pick", 150)))
    assert fast.approximate and not fast.is_unaffected


def test_an_open_order_keeps_its_place_in_the_queue():
    fast = agreeing(asking(warehouse(6), waiting("pick", 300), "pick-150"))
    assert np.median(fast.completions) > 150 / 12 * HOUR


def test_an_outage_counts_with_the_backlog_that_it_leaves():
    away = (Availability(id="pickers", available=False, until=at(24)),)
    fast = agreeing(asking(warehouse(14), waiting("approve", 60), agents=away))
    assert fast.completions.min() > 24 * HOUR and not fast.is_unaffected


def test_a_shortage_counts_with_the_claims_of_orders_that_are_left_out():
    goods = {"product": "bolt", "on_hand": 1, "receipts": [{"quantity": 9, "expected_at": at(30)}]}
    earlier = order("earlier", -1, lines=[{"product": "bolt", "quantity": 1}])
    stock = Stock(StockPosition(as_of=at(0), products=[goods]))
    fast = agreeing(asking(warehouse(14), [*waiting("approve", 60), earlier], stock=stock))
    assert fast.approximate and fast.completions.min() > 30 * HOUR


def test_a_small_busy_line_is_never_left_to_probes():
    line = model([task(name, exponential(0.8)) for name in "abc"], arrivals={"interarrival": exponential(1)})
    assert not sample_completions(asking(line, waiting("a", 60)), Sampling(COUNT, "fast")).approximate


@pytest.mark.parametrize("name", ["new", "later", "split"])
def test_copies_draw_what_the_order_draws_in_their_replications(name):
    steps = [task("a", exponential(1), swing=0.3), delay("b", exponential(2), uncertainty=0.3)]
    process = model(
        [gateway("fork", "parallel"), *steps, gateway("join", "parallel")],
        [*path("start", "fork", "a", "join", "end"), edge("fork", "b"), edge("b", "join")],
        agents=[{"id": "a-agent", "count": UNLIMITED}],
        arrivals={"interarrival": fixed(1)},
    )
    split = OpenOrder(order("split", -1), (Position({"a": 1}, at(-1)), Position({"b": 1}, at(-1))))
    setup = set_up(asking(process, [order("later", 2), split, order("last", 3)], name))
    copies = replicate(with_copies(setup, name, 5), range(4)).completions
    assert np.array_equal(copies.ravel(), replicate(setup, range(20)).completions.ravel())


def test_only_a_learned_model_is_approximated_by_default():
    busy = state(*waiting("approve", 60), *waiting("pick", 150))
    request = QuoteRequest(replications=400)
    drawn = quote(warehouse(6), busy, request)
    assert drawn == quote(warehouse(6), busy, request.model_copy(update={"method": "exact"}))
    learned = warehouse(6, capacities=LEARNED)
    fast = quote(learned, busy, request)
    assert fast.approximate and not drawn.approximate
    assert fast == quote(learned, replace(busy), request)
    assert fast.breakdown.queue_seconds == pytest.approx(drawn.breakdown.queue_seconds, rel=0.25)


def watching(process, others, names):
    return Scenario(process, state(*others), 90 * DAY, seed=3, watch=names)


def agreeing_for_all(scenario, count=400):
    fast, exact = (sample_completions(scenario, Sampling(count, method)) for method in ("fast", "exact"))
    for level in (0.5, 0.9):
        kept = (exact.completions <= np.quantile(fast.completions, level, axis=0)).mean(axis=0)
        assert kept == pytest.approx(level, abs=3 * sqrt(level * (1 - level) / count))
    return fast


def test_many_orders_that_hardly_queue_are_simulated_alone():
    names = [f"approve-{n}" for n in range(30)]
    assert agreeing_for_all(watching(warehouse(20), waiting("approve", 60), names)).is_unaffected


def test_many_orders_keep_those_ahead_of_them_but_not_those_who_come_later():
    names = [f"pick-{n}" for n in range(200, 230)]
    one_queue = model(
        [task("pick", exponential(0.5), "pickers")],
        agents=[{"id": "pickers", "count": 8}],
        arrivals={"interarrival": exponential(0.1)},
    )
    fast = agreeing_for_all(watching(one_queue, waiting("pick", 230), names))
    assert fast.approximate and not fast.is_unaffected


def test_many_orders_that_arrivals_overtake_are_simulated_with_them():
    names = [f"approve-{n}" for n in range(30)]
    assert not agreeing_for_all(watching(warehouse(5), waiting("approve", 60), names)).approximate
