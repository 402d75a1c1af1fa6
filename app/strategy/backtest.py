"""Closed-loop backtest: replays past demand, decides anew in each period, and compares profits."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints
from app.core.errors import InvalidInput
from app.core.fields import Document
from app.strategy.decision import ProfitSplit, candidates, search_rng
from app.strategy.history import History
from app.strategy.periods import Period
from app.strategy.rules import STRATEGIES, Strategy
from app.strategy.search.genetic import random_choices
from app.strategy.search.optimiser import Search, SearchResult, single_rules
from app.strategy.settings import Basis, StrategySettings
from app.strategy.simulation import Stock, simulate
from app.strategy.windows import allowed_strategies, evaluation_window, replay_window

Way = Basis | Literal["random"] | Strategy
Chooser = Callable[[History], Ints]

_RANDOM_RUNS = 10


class BacktestRequest(StrategySettings):
    start_period: Period | None = None
    """The first period that is decided. By default the first third of the periods is only learned from."""


class WayResult(Document):
    way: Way
    """A basis for deciding anew in each period, one rule throughout, or the mean of ten random runs."""
    profit: ProfitSplit
    closing_inventory: float
    closing_backlog: float


class Backtest(Document):
    start_period: Period
    end_period: Period
    ways: tuple[WayResult, ...]
    """The most profitable first."""
    seed: int
    warnings: tuple[str, ...]


class PeriodDecision(NamedTuple):
    choice: Ints
    money: Floats
    stock: Stock


def closed_loop(
    history: History, span: range, choose: Chooser, settings: StrategySettings
) -> Iterator[PeriodDecision]:
    """Chooses strategies and simulates one period at a time, and yields each period's result.

    `choose` sees only the demand before each period, and the stocks that its own choices led to.
    """
    history = replace(history, stocks=history.stocks[: span.start])
    for period in span:
        choice = choose(history.before(period))
        money, stock = simulate(replay_window(history, range(period, period + 1), settings), choice)
        history = replace(history, stocks=(*history.stocks, stock))
        yield PeriodDecision(choice, money, stock)


def search_on(
    history: History, basis: Basis, settings: StrategySettings, check: Callable[[], None] = lambda: None
) -> SearchResult:
    """The best choice of strategies for the period after `history`."""
    search = Search(evaluation_window(history, basis, settings), candidates(history, settings), check)
    return search.best(settings, search_rng(history, settings))


def backtest(
    history: History, request: BacktestRequest, report: Callable[[float], None] = lambda _: None
) -> Backtest:
    """Returns the profit that each way of choosing would have realised, the most profitable first.

    `report` is given the share that is done, and may raise to stop the work.
    """
    span = _span(history, request.start_period)
    allowed, random = allowed_strategies(history, request), np.random.default_rng(request.seed)

    def searched(basis: Basis, known: History) -> Ints:
        done = (known.periods - span.start + len(span) * (basis == "future")) / (2 * len(span))
        return search_on(known, basis, request, lambda: report(done)).choice

    def run(choose: Chooser) -> Floats:
        steps = list(closed_loop(history, span, choose, request))
        return _totals(np.sum([step.money for step in steps], axis=0), steps[-1].stock)

    totals: dict[Way, Floats] = {basis: run(partial(searched, basis)) for basis in ("past", "future")}
    whole = replay_window(history, span, request)
    for strategy, choice in zip(STRATEGIES, single_rules(allowed), strict=True):
        if strategy in request.strategies:
            totals[strategy] = _totals(*simulate(whole, choice))
    runs = [
        run(lambda known: random_choices(candidates(known, request), 1, random)[0])
        for _ in range(_RANDOM_RUNS)
    ]
    totals["random"] = np.mean(runs, axis=0)
    ways = (
        WayResult(way=way, profit=ProfitSplit.of(t[:-2]), closing_inventory=t[-2], closing_backlog=t[-1])
        for way, t in totals.items()
    )
    return Backtest(
        start_period=history.label(span[0]),
        end_period=history.label(span[-1]),
        ways=tuple(sorted(ways, key=lambda way: -way.profit.net)),
        seed=request.seed,
        warnings=(*history.warnings, *history.wip_warnings(span.start - 1)),
    )


def _totals(money: Floats, closing: Stock) -> Floats:
    return np.append(money.sum(axis=0), (closing.inventory.sum(), closing.backlog.sum()))


def _span(history: History, start_period: Period | None) -> range:
    if history.periods < 3:
        raise InvalidInput("a backtest needs the snapshots of at least three periods; send more")
    start = max(history.periods // 3, 2) if start_period is None else history.position(start_period)
    if not 2 <= start < history.periods:
        ends = f"{history.label(2)} and {history.label(history.periods - 1)}"
        raise InvalidInput(f"start_period {start_period} must lie between {ends}")
    return range(start, history.periods)
