from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from app.strategy.backtest import closed_loop, search_on
from app.strategy.demand_forecast import sample_demand
from app.strategy.rules import GROSS_STRATEGIES, STRATEGIES, signal_of, wanted_orders
from app.strategy.settings import StrategySettings
from app.strategy.simulation import first_orders, net, simulate
from app.strategy.windows import evaluation_window, next_period_window, replay_window

MTO = np.array([0])


def next_orders(signal, alpha=0.25, safety=3.0):
    wanted = wanted_orders(np.array([signal], float), alpha, np.array([safety]))
    return dict(zip(GROSS_STRATEGIES, wanted[0, :, 0], strict=True))


def test_each_equation_against_values_worked_out_on_paper():
    signal = signal_of(np.array([8.0, 20, 70]), np.array([12.0, np.nan, 50]))
    assert signal.tolist() == [10, 20, 60]
    assert next_orders(signal) == approx(
        {
            "mto": 60,
            "mts_average": 30,
            "mts_regression": 80,  # the line through (2, 30) with slope 25, at 4
            "mts_safety_stock": 30 + 3 * 700**0.5,  # (400 + 100 + 900) / 2
            "mts_two_periods": 50,  # 0.25 * 20 + 0.75 * 60
            "mts_smoothing": 24.375,  # 10, 12.5, 24.375
        }
    )


def test_a_falling_line_orders_nothing_rather_than_less():
    assert next_orders([90, 50, 10])["mts_regression"] == 0


def test_history_starts_at_the_launch():
    assert set(next_orders([np.nan, np.nan, 7]).values()) == {7}
    assert set(next_orders([np.nan, np.nan]).values()) == {0}


def test_regression_and_deviation_agree_with_numpy_on_large_steady_demand():
    signal = 1e9 + np.random.default_rng(1).normal(0, 5, 60)
    orders = next_orders(signal)
    assert orders["mts_regression"] - 1e9 == approx(
        np.polyval(np.polyfit(range(60), signal - 1e9, 1), 60), abs=1e-4
    )
    assert orders["mts_safety_stock"] - orders["mts_average"] == approx(3 * signal.std(ddof=1), abs=1e-4)


def test_safety_stock_grows_with_the_root_of_the_lead_time(make_history):
    history = make_history(
        products=[{"product": "A", "price": 1}],
        plants=[
            {"plant": "X", "capacity": 300, "lead_time": 3},
            {"plant": "Y", "capacity": 100, "lead_time": 7},
        ],
        snapshots=[{"product": "A", "period": t, "demand": 10 * t} for t in (1, 2, 3)],
    )
    orders = first_orders(next_period_window(history, StrategySettings(z=1.5)), np.array([3]))
    assert orders.tolist() == [[approx(20 + 1.5 * 10 * 4**0.5), 0]]


def test_three_periods_against_values_worked_out_on_paper(make_history):
    costs = {"price": 10, "delivery_cost": 6, "holding_cost": 0.5, "backlog_cost": 2, "wip_cost": 0.25}
    opening = {"inventory": 5, "wip": [{"due_period": 2, "quantity": 10}]}
    history = make_history(
        products=[{"product": "A", **costs}, {"product": "A", "period": 4, "price": 12}],
        plants=[
            {"plant": "fast", "capacity": 15, "lead_time": 1},
            {"plant": "slow", "capacity": 10, "lead_time": 2},
        ],
        snapshots=[
            {"product": "A", "period": t, "demand": demand, **(opening if t == 1 else {})}
            for t, demand in enumerate((20, 30, 4, 6), 1)
        ],
    )
    # period  ordered (fast + slow)  received  sold  inventory  backlog  in progress
    #   2     20 (15 + 5)            10        15     0         15       20
    #   3     30, cut to 15 + 10     15        15     0          4       30
    #   4      4 (4 + 0)             15 + 5    10    10          0       14
    money, closing = simulate(evaluation_window(history, "past", StrategySettings()), MTO)
    assert money[0] == approx([30 * 10 + 10 * 12, 40 * 6, 10 * 0.5, 19 * 2, 64 * 0.25])
    assert net(money) == approx([121])
    assert (closing.inventory, closing.backlog) == (approx([10]), approx([0]))
    assert closing.arrivals[0] == approx([14, 0])


@pytest.mark.parametrize(
    ("capacity", "demands", "orders"),
    [
        ("shared", (30, 10), [[30, 0, 0], [10, 0, 0]]),
        ("shared", (90, 30), [[30, 15, 45], [10, 5, 15]]),
        ("shared", (300, 100), [[30, 30, 90], [10, 10, 30]]),
        ("per_order", (40, 41), [[40, 0, 0], [0, 0, 41]]),
        ("per_order", (300, 130), [[0, 0, 120], [0, 0, 120]]),
    ],
)
def test_orders_go_to_the_fastest_plants_that_have_room(make_history, capacity, demands, orders):
    history = make_history(
        products=[{"product": name, "price": 1} for name in "AB"],
        plants=[
            {"plant": name, "capacity": size, "lead_time": lead_time}
            for name, size, lead_time in (("X", 40, 1), ("Y", 40, 2), ("Z", 120, 2))
        ],
        snapshots=[
            {"product": name, "period": 1, "demand": n} for name, n in zip("AB", demands, strict=True)
        ],
    )
    coming = next_period_window(history, StrategySettings(capacity=capacity))
    assert first_orders(coming, np.array([0, 0])) == approx(np.array(orders))


@pytest.mark.parametrize("capacity", ["shared", "per_order"])
@pytest.mark.parametrize("seed", range(8))
def test_units_are_conserved_and_steps_add_up_to_the_whole(random_history, seed, capacity):
    history, settings = random_history(seed, utilisation=1.1), StrategySettings(capacity=capacity)
    choice, span = np.random.default_rng(seed).integers(0, len(STRATEGIES), 3), range(1, 10)
    steps = list(closed_loop(history, span, lambda _: choice, settings))
    before = history.stocks[0]
    for period, (_, money, after) in zip(span, steps, strict=True):
        known = replace(history.before(period), stocks=(before,) * period)
        orders = first_orders(next_period_window(known, settings), choice)
        sold = money[:, 0] / history.rates[:, period, 0]
        held = [stock.inventory + stock.arrivals.sum(axis=1) for stock in (before, after)]
        assert held[0] + orders.sum(axis=1) == approx(held[1] + sold)
        assert before.backlog + history.demand[:, period] == approx(after.backlog + sold)
        used = orders.sum(axis=0) if capacity == "shared" else orders.max(axis=0)
        assert (used <= history.capacity[period] + 1e-9).all()
        before = after
    assert sum(step.money for step in steps) == approx(
        simulate(replay_window(history, span, settings), choice).money
    )


@pytest.mark.parametrize("basis", ["past", "future"])
def test_changing_future_demand_never_changes_a_past_order(random_history, basis):
    history, settings = random_history(7), StrategySettings(samples=3, genetic={"generations": 2})
    changed = replace(history, demand=np.where(np.arange(10) >= 6, 3 * history.demand, history.demand))

    def run(history):
        steps = closed_loop(
            history, range(3, 9), lambda known: search_on(known, basis, settings).choice, settings
        )
        return [(step.choice.tolist(), step.stock.arrivals.tolist()) for step in steps]

    first, second = run(history), run(changed)
    assert first[:4] == second[:4]  # up to and including the first changed period
    assert first[4:] != second[4:]
    wanted = [replay_window(each, range(1, 10), settings).wanted for each in (history, changed)]
    assert np.array_equal(wanted[0][..., :6], wanted[1][..., :6])


def test_sampled_demand_keeps_level_spread_trend_and_correlation():
    random = np.random.default_rng(0)
    noise = random.normal(0, 10, 200)
    demand = np.array([100 + noise, 500 + 2 * noise, 10 * np.arange(200.0), np.full(200, np.nan)])
    futures = sample_demand(demand, 3, 2000, random)
    assert futures[:, 0].mean() == approx(100, abs=2)
    assert futures[:, 0].std() == approx(10, rel=0.15)
    assert np.corrcoef(futures[:, 0, 0], futures[:, 1, 0])[0, 1] > 0.99
    assert futures[:, 2].mean(axis=0) == approx([2000, 2010, 2020], abs=2)
    assert np.isnan(futures[:, 3]).all()


@pytest.mark.parametrize(
    ("wip", "arrivals"),
    [
        (None, [20, 5, 5]),  # 15 a period from the fast plant and 5 from the slow one
        (60, [40, 10, 10]),
        ([{"due_period": 4, "quantity": 7}, {"due_period": 9, "quantity": 2}], [7, 0, 0, 2]),
    ],
)
def test_work_in_progress_is_assumed_spread_or_dated(make_history, wip, arrivals):
    history = make_history(
        products=[{"product": "A", "price": 1}],
        plants=[
            {"plant": "X", "capacity": 15, "lead_time": 1},
            {"plant": "Y", "capacity": 50, "lead_time": 3},
        ],
        snapshots=[{"product": "A", "period": 5, "demand": 20, "wip": wip}],
    )
    assert history.stocks[0].arrivals[0] == approx(arrivals)
    assert bool(history.wip_warnings(0)) == (wip is None)
