"""Finds the most profitable choice of strategies, and bounds its optimality gap."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints
from app.strategy.search.bounds import load_of, products_are_independent, upper_bounds
from app.strategy.search.enumeration import BoundedChoice, branch_and_bound, tolerance
from app.strategy.search.genetic import Allowed, evolve
from app.strategy.settings import StrategySettings
from app.strategy.simulation import Window, net, net_profits, simulate

Method = Literal["by_product", "enumeration", "local_search"]

_RESPONSES = 5
_CLIMBING_STEPS = 1_500_000_000
"""Periods of one product that the local search may simulate."""


class SearchResult(NamedTuple):
    choice: Ints
    profit: float
    genetic_profit: float
    bound: float
    method: Method


class Search:
    """Runs the genetic algorithm, then solves product by product, or by hill climbing and branch and bound.

    `check` is called often, and may raise to stop the search.
    """

    def __init__(self, window: Window, allowed: Allowed, check: Callable[[], None] = lambda: None) -> None:
        self._window, self._allowed, self._check = window, allowed, check
        self._is_separable = products_are_independent(window, allowed)
        self._rivals: tuple[bytes, dict[int, Floats]] = b"", {}

    def best(self, settings: StrategySettings, random: np.random.Generator) -> SearchResult:
        evolved = evolve(self._profits, self._allowed, settings.genetic, random)
        genetic_profit = self._profit(evolved)
        if self._is_separable:
            choice = self._own_profits().argmax(axis=1)
            exact = BoundedChoice(choice, self._profit(choice), self._profit(choice))
            method: Method = "by_product"
        else:
            exact = branch_and_bound(self._window, self._allowed, *self._climb(self._good_start(evolved)))
            method = "enumeration" if exact.bound == exact.profit else "local_search"
        if settings.solver == "genetic":
            return SearchResult(evolved, genetic_profit, genetic_profit, exact.bound, method)
        return SearchResult(exact.choice, exact.profit, genetic_profit, exact.bound, method)

    def losses(self, choice: Ints) -> Floats:
        """By product and strategy, the total profit lost by that one switch. Infinite where there is none."""
        if self._is_separable:
            own, switches = self._own_profits(), self._switches(choice)
            return np.where(switches, np.take_along_axis(own, choice[:, None], axis=1) - own, np.inf)
        rivals = [self._rival_profits(choice, product) for product in range(len(choice))]
        return self._profit(choice) - np.array(rivals)

    def _rival_profits(self, choice: Ints, product: int) -> Floats:
        """By strategy, the total if this product alone switched. The climb's last round gives the margins."""
        if self._rivals[0] != choice.tobytes():
            self._rivals = choice.tobytes(), {}
        known = self._rivals[1]
        if product not in known:
            options = self._allowed[product] & (np.arange(self._allowed.shape[1]) != choice[product])
            known[product] = np.full(len(options), -np.inf)
            known[product][options] = self._profits(_switched(choice, product, options))
        return known[product]

    def _profits(self, choices: Ints) -> Floats:
        self._check()
        return net_profits(self._window, choices)

    def _profit(self, choice: Ints) -> float:
        return float(self._profits(choice[None].copy())[0])

    def _switches(self, choice: Ints) -> Allowed:
        switches: Allowed = self._allowed & (np.arange(self._allowed.shape[1]) != choice[:, None])
        return switches

    def _own_profits(self) -> Floats:
        profits = np.zeros(self._allowed.shape)
        for strategy, choice in enumerate(single_rules(self._allowed)):
            if self._allowed[:, strategy].any():
                profits[:, strategy] = net(simulate(self._window, choice).money)
        return np.where(self._allowed, profits, -np.inf)

    def _good_start(self, evolved: Ints) -> Ints:
        """Tries each product's best answer to a fixed load, which is near the optimum where all are small."""
        choices = [*single_rules(self._allowed), evolved]
        for _ in range(_RESPONSES):
            load = load_of(self._window, choices[-1])
            choices.append(
                np.where(self._allowed, upper_bounds(self._window, load, load), -np.inf).argmax(axis=1)
            )
            if np.array_equal(choices[-1], choices[-2]):
                break
        best: Ints = choices[self._profits(np.array(choices)).argmax()]
        return best

    def _climb(self, choice: Ints) -> tuple[Ints, float]:
        """Switches one product at a time, until no switch gains or the allowance is spent."""
        choice, profit = choice.copy(), self._profit(choice)
        simulations = _CLIMBING_STEPS // self._window.demand.size
        product = unchanged = 0
        while unchanged < len(choice) and simulations > 0:
            profits = self._rival_profits(choice, product)
            if profits.max() > profit + tolerance(profit):
                choice[product], profit, unchanged = profits.argmax(), float(profits.max()), 0
            simulations -= int(np.isfinite(profits).sum())
            product, unchanged = (product + 1) % len(choice), unchanged + 1
        return choice, profit


def single_rules(allowed: Allowed) -> Ints:
    """For each strategy, the choice that gives it to every product that may take it."""
    strategies = np.arange(allowed.shape[1])[:, None]
    return np.ascontiguousarray(np.where(allowed.T, strategies, allowed.argmax(axis=1)))


def _switched(choice: Ints, product: int, options: Allowed) -> Ints:
    trials = np.tile(choice, (options.sum(), 1))
    trials[:, product] = np.flatnonzero(options)
    return trials
