"""Runs the annealing in rounds: first whole orders change places, then single steps."""

from collections.abc import Iterable
from math import inf
from time import monotonic
from typing import NamedTuple

import numpy as np

from app.core.compilation import Rows
from app.core.random_numbers import subkey
from app.scheduling.budget import Budget
from app.scheduling.problem import Problem
from app.scheduling.search.annealing import CHAIN, anneal
from app.scheduling.search.decoding import Encoding, decode, new_gantt
from app.scheduling.search.initial_solutions import dispatched, encoding_of, order_by_order
from app.scheduling.solution import Solution

_BATCH_SECONDS = 0.02
_STALE_ROUNDS = 12
_COOLING = 0.02
_GRACE_SECONDS = 0.5
"""The initial solutions may overrun the time limit by this: they gain far more in it than annealing."""


class Risk(NamedTuple):
    """How uncertain a planned completion is, for each second that it lies ahead."""

    variance: float = 0.0
    drift: float = 0.0

    def with_arrivals(self) -> "Risk":
        """A rough allowance for orders to come, which make a completion later and less certain."""
        return Risk(2 * self.variance, self.drift + 0.15)


class _Found(NamedTuple):
    worth: float
    score: float
    encoding: Encoding

    @property
    def merit(self) -> tuple[float, float]:
        return self.worth, self.score


def search(problem: Problem, budget: Budget, seed: int = 0, risk: Risk | None = None) -> Solution:
    """The best solution that simulated annealing finds within the budget.

    Stops early when no plan can be better, or when round after round finds nothing new.
    """
    return _Search(problem, budget, seed, risk or Risk()).run()


def best_dispatch(problem: Problem) -> Solution:
    """The best solution among those of the dispatch rules."""
    searcher = _Search(problem, Budget(), 0, Risk())
    return searcher.solution(searcher.best_of(dispatched(problem)).encoding)


def tightened(solution: Solution) -> Solution:
    """The same plan shifted left, without needless waiting, unless the waiting pays."""
    searcher = _Search(solution.problem, Budget(), 0, Risk())
    encoding = encoding_of(solution.problem, solution.modes, solution.starts)
    return (
        searcher.solution(encoding)
        if searcher.evaluated(encoding).worth >= solution.worth - 1e-9
        else solution
    )


class _Search:
    def __init__(self, problem: Problem, budget: Budget, seed: int, risk: Risk) -> None:
        self._problem, self._data, self._budget = problem, problem.shop, budget
        self._key = subkey(seed, 0)
        self._iterations_left = inf if budget.iterations is None else budget.iterations
        self._pace = 0.0
        orders, ceilings = problem.shop.orders, problem.ceilings[1]
        self._ceiling = float(ceilings.sum())
        # Without `late_cost`, or what breaks ties here would outweigh tardiness.
        stakes = np.maximum(ceilings - orders["forfeit"] - orders["late_cost"], 0)
        at_stake = float(stakes.sum()) / max(len(orders), 1) or 1.0
        self._negligible = 1e-10 * at_stake
        # Within an order of many branches the slowest alone sets the worth, so the others need a strong pull.
        end_weight = at_stake / max(problem.horizon, 1) * (0.3 if len(orders) == 1 else 0.001)
        self._gantt = new_gantt(problem.shop, (end_weight, 1e-6 * at_stake, *map(float, risk)))

    def run(self) -> Solution:
        best = self.best_of(dispatched(self._problem), patient=True)
        by_order = self.best_of(order_by_order(self._problem))
        best = max(best, by_order, key=lambda found: found.merit)
        orders, steps, stale = len(self._data.orders), len(self._data.steps), 0
        while stale < _STALE_ROUNDS and best.worth < self._ceiling - self._negligible and self._may_go_on():
            start = self._anneal(by_order, 0.0, 300 * orders**2, 0.6) if orders > 1 else by_order
            if start.worth < best.worth and stale % 2 == 0:
                start = best
            found = self._anneal(start, 1 - 0.25 * (orders > 1), 2000 + 20 * steps**2, 1.0)
            stale = 0 if found.worth > best.worth + self._negligible else stale + 1
            best = max(best, found, key=lambda found: found.merit)
        return self.solution(best.encoding)

    def evaluated(self, encoding: Encoding) -> _Found:
        began = monotonic()
        worth, score = decode(self._data, encoding, self._gantt)
        self._pace = max(monotonic() - began, 1e-7)
        return _Found(worth, score, encoding)

    def best_of(self, encodings: Iterable[Encoding], *, patient: bool = False) -> _Found:
        found = []
        for encoding in encodings:
            found.append(self.evaluated(encoding))
            if not patient and self._budget.overdrawn(_GRACE_SECONDS):
                break
        return max(found, key=lambda one: one.merit)

    def solution(self, encoding: Encoding) -> Solution:
        decode(self._data, encoding, self._gantt)
        return Solution.of(self._problem, self._gantt.slots["mode"], self._gantt.slots["start"])

    def _may_go_on(self) -> bool:
        return self._iterations_left > 0 and self._budget.left() > 0

    def _anneal(self, start: _Found, fine_share: float, enough: int, share: float) -> _Found:
        """Cools from `start` over `enough` iterations, or over a `share` of the budget if that is less."""
        current, trial, best = (Encoding(*map(np.copy, start.encoding)) for _ in range(3))
        self._key = subkey(self._key, 1)
        chains: Rows = np.array(
            [(self._key, 0, start.score, *start.merit, 0, self._negligible, fine_share)], CHAIN
        )
        seconds, began = self._budget.left() * share, monotonic()
        counted = self._budget.iterations is not None
        planned = int(max(min(enough, self._iterations_left * share if counted else seconds / self._pace), 1))
        # A short chain could not make up for what heat undoes.
        hottest = 0.3 * min(planned / enough, 1) ** 0.5
        done, elapsed = 0, 0.0
        planned = planned if counted else enough
        while done < planned and elapsed < seconds and chains[0]["best_worth"] < self._ceiling:
            cooled = done / planned if counted else max(done / planned, elapsed / seconds)
            heat, stage = hottest * _COOLING**cooled, planned // 20 + 1
            if counted:  # the heat must not depend on how the clock cuts the chain into batches
                heat = hottest * _COOLING ** (done // stage / 20)
            batch = min(int(min(_BATCH_SECONDS, seconds / 20) / self._pace) + 1, stage - done % stage)
            anneal(self._data, self._gantt, current, trial, best, chains, batch, heat)
            done, elapsed = done + batch, monotonic() - began
            self._pace = max(elapsed / done, 1e-7)
            self._budget.left()
        self._iterations_left -= done
        return _Found(chains[0]["best_worth"], chains[0]["best_score"], best)
