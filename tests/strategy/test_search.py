from itertools import product

import numpy as np
import pytest
from pytest import approx

from app.core.errors import InvalidInput
from app.strategy.backtest import BacktestRequest, backtest
from app.strategy.decision import DecisionRequest, decide
from app.strategy.history import history_of
from app.strategy.rules import GROSS_STRATEGIES, STRATEGIES
from app.strategy.search.bounds import load_of, load_range, upper_bounds
from app.strategy.search.enumeration import branch_and_bound
from app.strategy.search.genetic import cross, evolve, roulette
from app.strategy.semiconductor import Case, demand_and_estimates, run_study, semiconductor_data
from app.strategy.settings import GeneticSettings
from app.strategy.simulation import net, net_profits, simulate
from app.strategy.windows import evaluation_window

EVERY_CHOICE = np.array(list(product(range(6), repeat=4)))
ALL = np.tile([strategy in GROSS_STRATEGIES for strategy in STRATEGIES], (4, 1))
WEAK = {"generations": 0, "population": 2}


def choice_of(decision):
    return np.array([STRATEGIES.index(row.strategy) for row in decision.products])


@pytest.mark.parametrize("basis", ["past", "future"])
@pytest.mark.parametrize(
    ("utilisation", "capacity", "method"),
    [
        (0.05, "shared", "by_product"),
        (2.5, "per_order", "by_product"),
        (0.7, "shared", "enumeration"),
        (1.1, "shared", "enumeration"),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_decision_is_the_best_of_all_choices(random_history, seed, utilisation, capacity, method, basis):
    history = random_history(seed, products=4, utilisation=utilisation)
    request = DecisionRequest(
        basis=basis, strategies=GROSS_STRATEGIES, capacity=capacity, samples=3, genetic=WEAK
    )
    profits = net_profits(evaluation_window(history, basis, request), EVERY_CHOICE)
    decision = decide(history, request)
    assert decision.profit.net == approx(profits.max())
    assert (decision.optimality.method, decision.optimality.gap) == (method, 0)
    assert sum(row.profit.net for row in decision.products) == approx(decision.profit.net)
    differs = choice_of(decision) != EVERY_CHOICE
    for place, row in enumerate(decision.products):
        switches = differs[:, place] & (differs.sum(axis=1) == 1)
        assert row.margin == approx(profits.max() - profits[switches].max(), abs=1e-6)
        runner_up = switches & (EVERY_CHOICE[:, place] == STRATEGIES.index(row.runner_up))
        assert profits[runner_up] == approx([profits[switches].max()])


@pytest.mark.parametrize("seed", range(8))
def test_no_choice_beats_a_ceiling_and_enumeration_finds_the_best(random_history, seed):
    window = evaluation_window(
        random_history(seed, products=4), "past", DecisionRequest(strategies=GROSS_STRATEGIES)
    )
    limits = upper_bounds(window, *load_range(window, ALL))
    for choice in EVERY_CHOICE[::13]:
        own, load = net(simulate(window, choice).money), load_of(window, choice)
        assert (own <= limits[range(4), choice] + 1e-6).all()
        assert own == approx(upper_bounds(window, load, load)[range(4), choice])
    profits = net_profits(window, EVERY_CHOICE)
    worst = EVERY_CHOICE[profits.argmin()], profits.min()
    assert branch_and_bound(window, ALL, *worst)[1:] == approx((profits.max(), profits.max()))
    cut_short = branch_and_bound(window, ALL, *worst, steps=3 * window.demand.size)
    assert cut_short.profit <= profits.max() < cut_short.bound


def test_the_genetic_choice_states_its_gap(random_history):
    history = random_history(0, products=4)
    weak, best = (decide(history, DecisionRequest(solver=s, genetic=WEAK)) for s in ("genetic", "auto"))
    assert not weak.optimality.optimal
    assert weak.optimality.bound == approx(best.profit.net)
    assert weak.optimality.gap == best.optimality.genetic_gap > 0


def test_many_products_get_a_bound_and_no_single_switch_gains(random_history):
    decision = decide(random_history(0, products=40), DecisionRequest(genetic=WEAK))
    assert decision.optimality.method == "local_search"
    assert decision.optimality.bound > decision.profit.net
    assert all(row.margin >= 0 for row in decision.products)


def test_roulette_is_proportional_and_takes_losses():
    random = np.random.default_rng(0)
    for scores, chances in (
        ([1, 3, 6], [0.1, 0.3, 0.6]),
        ([-5, -4, -2], [0, 0.25, 0.75]),
        ([0, 0], [0.5, 0.5]),
    ):
        picks = roulette(np.array(scores, float), 20_000, random)
        assert np.bincount(picks) / 20_000 == approx(chances, abs=0.015)


def test_crossover_swaps_tails_at_one_inner_point():
    children = cross(np.zeros((200, 4), int), np.ones((200, 4), int), np.random.default_rng(0))
    assert {"".join(map(str, child)) for child in children[:200]} == {"0111", "0011", "0001"}
    assert (children[:200] + children[200:] == 1).all()


def test_evolution_finds_a_hidden_target_among_allowed_genes():
    target, allowed = np.array([4, 0, 3, 1, 5, 2, 2, 4]), np.ones((8, 6), bool)
    allowed[0] = [False, True, False, False, False, False]
    best = evolve(lambda c: (c == target).sum(axis=1), allowed, GeneticSettings(), np.random.default_rng(0))
    assert best.tolist() == [1, *target[1:]]


def test_products_keep_to_their_own_strategies(random_history):
    request = DecisionRequest(strategies=["mto", "mts_average"], product_strategies={"P1": ["mts_smoothing"]})
    free, pinned, _ = decide(random_history(1), request).products
    assert {free.strategy, free.runner_up} == {"mto", "mts_average"}
    assert (pinned.strategy, pinned.runner_up, pinned.margin) == ("mts_smoothing", None, None)
    with pytest.raises(InvalidInput, match="unknown product 'P9'"):
        decide(random_history(1), DecisionRequest(product_strategies={"P9": ["mto"]}))


def test_an_earlier_period_is_decided_from_the_snapshots_before_it(random_history):
    history = random_history(2)
    decision = decide(history, DecisionRequest(period=8, past_periods=4))
    assert decision == decide(history.before(7), DecisionRequest(past_periods=4))
    assert (decision.period, decision.judged_from, decision.judged_to) == (8, 4, 7)
    for period, message in ((12, "leave it out to decide 11"), (2, "at least two periods")):
        with pytest.raises(InvalidInput, match=message):
            decide(history, DecisionRequest(period=period))


def test_a_backtest_on_steady_demand_earns_what_is_worked_out_on_paper(make_history):
    history = make_history(
        products=[{"product": "A", "price": 10, "delivery_cost": 6, "wip_cost": 0.5}],
        plants=[{"plant": "X", "capacity": 50, "lead_time": 2}],
        snapshots=[{"product": "A", "period": t, "demand": 20, "wip": 40} for t in range(1, 10)],
    )
    steady = [strategy for strategy in STRATEGIES if strategy not in ("net_mto", "no_orders")]
    result = backtest(history, BacktestRequest(strategies=steady, genetic=WEAK))
    assert (result.start_period, result.end_period) == (4, 9)
    each = 6 * (20 * 4 - 40 * 0.5)
    assert {way.way: way.profit.net for way in result.ways} == approx(
        dict.fromkeys(("past", "future", "random", *steady), each)
    )


def test_the_case_has_the_papers_four_patterns():
    demand, estimates = demand_and_estimates(Case(base_demand=1000), np.random.default_rng(0))
    assert set(demand[0]) == {1000}
    assert demand[2, [0, 35]].tolist() == [1100, 4600]
    assert demand[4, [8, 17, 35]].tolist() == [1100, 800, 1400]
    assert 800 <= demand[6].min() < 900 < 1100 < demand[6].max() <= 1200
    assert np.abs(estimates[6] - 1000).max() <= 100  # they know nothing of the draw


def test_the_study_and_a_backtest_on_its_data_close_the_same_loop():
    study = run_study(1)
    assert (study.decisions, study.proven) == (24, 24)
    assert study.shares["P4"] == {"mts_safety_stock": 1}  # as in the paper's Table 2
    request = BacktestRequest(strategies=STRATEGIES[:5], start_period=13, samples=2, genetic=WEAK)
    ways = {way.way: way.profit.net for way in backtest(history_of(semiconductor_data()), request).ways}
    assert ways["past"] == approx(study.net_profit, rel=1e-3)
    assert ways["past"] > max(ways["mto"], ways["random"])


def test_orders_in_period_one_tie_the_papers_two_rules_for_constant_demand():
    study = run_study(1, case=Case(first_period_orders=True, estimate_error=0))
    assert study.shares["P1"].keys() == study.shares["P2"].keys() == {"mts_average", "mts_two_periods"}
