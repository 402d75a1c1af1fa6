from itertools import product

import numpy as np
import pytest
from pytest import approx

from app.strategy.decision import DecisionRequest, candidates, decide
from app.strategy.rules import GROSS_STRATEGIES, NET_STRATEGIES, STRATEGIES
from app.strategy.search.bounds import bounds_among
from app.strategy.simulation import net, net_profits, simulate
from app.strategy.windows import evaluation_window, next_period_window

PLANT = {"plant": "X", "capacity": 1000, "lead_time": 2}
WEAK = {"generations": 0, "population": 2}


@pytest.fixture
def bolts(make_history):
    def build(demands, stock, plants=(PLANT,), **costs):
        rows = [{"product": "Bolt", "period": t, "demand": d} | stock(t) for t, d in enumerate(demands, 1)]
        return make_history(
            products=[{"product": "Bolt", "price": 10, **costs}], plants=plants, snapshots=rows
        )

    return build


def test_each_rule_against_values_worked_out_on_paper(bolts):
    history = bolts([10, 20, 60], lambda _: {"inventory": 5, "wip": 4, "backlog": 16})
    wanted = next_period_window(history, DecisionRequest(alpha=0.25, z=2)).wanted[0, 0, :, 0]
    assert dict(zip(NET_STRATEGIES, wanted[len(GROSS_STRATEGIES) :], strict=True)) == approx(
        {
            "net_mto": 7,
            "net_average": 7 + 3 * 30,
            "net_smoothing": 7 + 3 * 24.375,
            "net_regression": 7 + 80 + 105 + 130,
            "net_safety_stock": 7 + 3 * 24.375 + 2 * (700 * 3) ** 0.5,
            "no_orders": 0,
        }
    )


@pytest.mark.parametrize("basis", ["past", "future"])
def test_with_years_of_stock_nothing_is_ordered(bolts, basis):
    history = bolts([90, 110] * 6, lambda t: {"inventory": 8300 - 100 * t, "wip": 0})
    [bolt] = decide(history, DecisionRequest(basis=basis)).products
    assert (bolt.inventory_position, bolt.order_quantity, bolt.orders) == (7100, 0, ())
    gross = decide(history, DecisionRequest(basis=basis, strategies=GROSS_STRATEGIES))
    assert "a rule that ignores it" in gross.warnings[0]


def test_stock_that_lasted_through_the_whole_replay_is_reordered_in_time(bolts):
    history = bolts([100] * 12, lambda t: {"inventory": 1300 - 100 * t, "wip": 0})
    assert decide(history, DecisionRequest()).products[0].order_quantity == approx(300 - 100)


def test_a_backlog_is_ordered_even_if_nothing_could_arrive_in_the_replay(bolts):
    history = bolts([100] * 2, lambda t: {"inventory": 0, "backlog": 100 * t, "wip": 0})
    assert decide(history, DecisionRequest()).products[0].order_quantity >= 200


def test_a_product_that_loses_money_is_not_made(bolts):
    decision = decide(
        bolts([100] * 12, lambda _: {"inventory": 0, "wip": 0}, delivery_cost=15), DecisionRequest()
    )
    assert (decision.products[0].strategy, decision.products[0].order_quantity) == ("no_orders", 0)
    assert "leaves unmet" in decision.warnings[0]


def test_unknown_stock_is_the_first_thing_said(bolts):
    first, second, *_ = decide(bolts([100] * 12, lambda _: {}), DecisionRequest()).warnings
    assert "no inventory given for period 12" in first
    assert "assume 200 units under way" in second


def test_a_slow_plant_in_reserve_adds_no_stock(bolts):
    plants = [PLANT, {"plant": "Y", "capacity": 5000, "lead_time": 9}]
    history = bolts([100] * 3, lambda _: {"inventory": 0, "wip": 0}, plants)
    assert decide(history, DecisionRequest(strategies=["net_average"])).products[0].order_quantity == approx(
        300
    )


@pytest.mark.parametrize("capacity", ["shared", "per_order"])
def test_what_capacity_cut_is_ordered_again(bolts, capacity):
    # With no lead time and 50 to spare in each period, a backlog of 150 falls to 100, 50 and 0.
    plants = [{"plant": "X", "capacity": 150, "lead_time": 0}]
    history = bolts([100] * 6, lambda _: {"backlog": 150, "wip": 0}, plants, backlog_cost=1)
    profit = decide(history, DecisionRequest(strategies=["net_average"], capacity=capacity)).profit
    assert (profit.revenue, profit.backlog_cost, profit.holding_cost) == approx((6500, 150, 0))


@pytest.mark.parametrize("strategies", [NET_STRATEGIES, STRATEGIES])
@pytest.mark.parametrize("basis", ["past", "future"])
@pytest.mark.parametrize("utilisation", [0.02, 0.15, 0.7, 1.2])
@pytest.mark.parametrize("seed", range(3))
def test_no_choice_beats_its_bounds_or_the_decision(random_history, seed, utilisation, basis, strategies):
    history = random_history(seed, utilisation=utilisation)
    request = DecisionRequest(basis=basis, strategies=strategies, samples=2, genetic=WEAK)
    window, allowed = evaluation_window(history, basis, request), candidates(history, request)
    choices, bounds = np.array(list(product(*map(np.flatnonzero, allowed)))), bounds_among(window, allowed)
    for choice in choices[::7]:
        assert (net(simulate(window, choice).money) <= bounds[range(3), choice] + 1e-6).all()
    decision = decide(history, request)
    assert decision.optimality.optimal
    assert decision.profit.net == approx(net_profits(window, choices).max())
