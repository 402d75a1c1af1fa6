"""The semiconductor case of Ghasemi, Lazarova-Molnar and Heavey: three fabs and eight products."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from app.core.compilation import Floats, Ints
from app.core.fields import Document
from app.strategy.backtest import PeriodDecision, closed_loop, search_on
from app.strategy.data import DemandEstimate, Lot, PlanningData, Plant, Product, ProductSnapshot
from app.strategy.decision import Optimality, search_rng
from app.strategy.history import History, history_of
from app.strategy.rules import PAPER_NAMES, STRATEGIES, Strategy, signal_of
from app.strategy.search.genetic import random_choices
from app.strategy.search.optimiser import Search, SearchResult
from app.strategy.settings import Basis, StrategySettings
from app.strategy.simulation import Stock, net
from app.strategy.windows import allowed_strategies, evaluation_window

PERIODS = 36
WARM_UP = 12
PAPER_SETTINGS = StrategySettings(strategies=tuple(PAPER_NAMES), solver="genetic")

_PRICES = {"P1": 10.4, "P2": 11.3, "P3": 8.7, "P4": 17.4, "P5": 19.0, "P6": 16.2, "P7": 19.2, "P8": 18.8}
_FABS = (
    Plant(plant="Fab 1", capacity=8000, lead_time=2),
    Plant(plant="Fab 2", capacity=8000, lead_time=1),
    Plant(plant="Fab 3", capacity=10_000, lead_time=2),
)


class Case(Document):
    """The values that the paper leaves open."""

    base_demand: Annotated[int, Field(ge=0, le=10**9)] = 2000
    """The largest round thousand at which the fabs can meet the peak of demand."""
    estimate_error: Annotated[float, Field(ge=0, le=1)] = 0.1
    """The planners know each pattern, and miss it by up to this share either way."""
    opening: Literal["empty", "steady"] = "empty"
    """Whether the chain starts with nothing under way, or with the orders that steady demand would need."""
    first_period_orders: bool = False
    """Replay from an empty chain in period 1, where only MTS1 and MTS4 order, as their equations allow."""


class StudyRequest(Case):
    replications: Annotated[int, Field(ge=1, le=100)] = 10
    """Each has its own random demand and estimates, and 24 decisions."""
    basis: Basis = "past"
    """Judge the strategies on the demand that came, or on sampled demand to come."""
    capacity: Literal["shared", "per_order"] = "shared"
    """With `per_order`, a fab's capacity caps each order alone, as in the paper."""
    seed: Annotated[int, Field(ge=0, lt=2**62)] = 0

    def settings(self) -> StrategySettings:
        return PAPER_SETTINGS.model_copy(update={"capacity": self.capacity, "seed": self.seed})


class Study(Document):
    decisions: int
    shares: dict[str, dict[Strategy, float]]
    """For each product, how often each strategy was chosen."""
    genetic_gap: float
    """The genetic algorithm's mean shortfall from the optimum."""
    proven: int
    """The number of decisions whose optimum was found for certain."""
    net_profit: float
    """Realised from the first decision on, as the mean over the replications."""


def demand_and_estimates(case: Case, random: np.random.Generator) -> tuple[Floats, Floats]:
    """By product and period: two products each with constant, rising, cyclical and random demand."""
    base, period = case.base_demand, np.arange(1, PERIODS + 1)
    level = np.full(PERIODS, float(base))
    cycle = level + 0.3 * base * np.cos(2 * np.pi * period / PERIODS) + 100
    expected = np.repeat([level, level + 100 * period, cycle, level], 2, axis=0)
    demand = expected.round()
    demand[-2:] += random.integers(-(base // 5), base // 5, (2, PERIODS), endpoint=True)
    error = random.uniform(-case.estimate_error, case.estimate_error, expected.shape)
    return demand, (expected * (1 + error)).round()


def semiconductor_data(
    replication: int = 0,
    case: Case = Case(),  # noqa: B008
    settings: StrategySettings = PAPER_SETTINGS,
) -> PlanningData:
    """All 36 periods as a planner would have recorded them, had strategies been drawn at random."""
    random = np.random.default_rng([settings.seed, replication])
    demand, estimates = demand_and_estimates(case, random)
    data = PlanningData(
        period_unit="number",
        products=tuple(_product(name, price) for name, price in _PRICES.items()),
        plants=_FABS,
        estimates=tuple(
            DemandEstimate(product=name, period=period + 1, estimate=estimates[place, period])
            for period in range(PERIODS)
            for place, name in enumerate(_PRICES)
        ),
        snapshots=tuple(
            ProductSnapshot(product=name, period=period + 1, demand=demand[place, period])
            for period in range(PERIODS)
            for place, name in enumerate(_PRICES)
        ),
    )
    history = history_of(data)
    if case.opening == "empty":
        nothing = np.zeros(len(demand))
        history = replace(history, stocks=(Stock(nothing, demand[:, 0].copy(), np.zeros((len(demand), 0))),))
    allowed = allowed_strategies(history, settings)
    steps = closed_loop(history, range(1, PERIODS), lambda _: random_choices(allowed, 1, random)[0], settings)
    stocks = [history.stocks[0], *(step.stock for step in steps)]
    return data.model_copy(update={"snapshots": _snapshots(demand, stocks)})


def run_study(
    replications: int = 10,
    basis: Basis = "past",
    case: Case = Case(),  # noqa: B008
    settings: StrategySettings = PAPER_SETTINGS,
    report: Callable[[float], None] = lambda _: None,
) -> Study:
    """Reproduces the paper's study, and returns how often each strategy was chosen and the profit.

    From period 13 on, each decision is fed back to the chain, and its effects reach the next.
    """
    searches: list[Optimality] = []
    steps: list[PeriodDecision] = []
    for replication in range(replications):
        own = settings.model_copy(update={"seed": settings.seed + replication})

        def choose(known: History, own: StrategySettings = own) -> Ints:
            report(len(searches) / (replications * (PERIODS - WARM_UP)))
            from_the_start = case.first_period_orders and basis == "past"
            found = _search_from_period_one(known, own) if from_the_start else search_on(known, basis, own)
            searches.append(Optimality.of(found))
            return found.choice

        history = history_of(semiconductor_data(replication, case, settings))
        steps += closed_loop(history, range(WARM_UP, PERIODS), choose, own)
    counts = [Counter(STRATEGIES[step.choice[place]] for step in steps) for place in range(len(_PRICES))]
    return Study(
        decisions=len(steps),
        shares={
            name: {strategy: count / len(steps) for strategy, count in counted.most_common()}
            for name, counted in zip(_PRICES, counts, strict=True)
        },
        genetic_gap=float(np.mean([search.genetic_gap for search in searches])),
        proven=sum(search.method != "local_search" for search in searches),
        net_profit=sum(net(step.money).sum() for step in steps) / replications,
    )


def _search_from_period_one(history: History, settings: StrategySettings) -> SearchResult:
    """Equations 2 and 5 order the first period's own signal, which no planner knows when it begins."""
    later, nothing = evaluation_window(history, "past", settings), np.zeros(len(history.products))
    wanted = np.pad(later.wanted, ((0, 0), (0, 0), (0, 0), (1, 0)))
    for rule in ("mts_average", "mts_two_periods"):
        wanted[0, :, STRATEGIES.index(rule), 0] = signal_of(history.demand[:, 0], history.estimate[:, 0])
    window = later._replace(
        wanted=wanted,
        demand=history.demand[None].copy(),
        rates=history.rates[:, : history.periods].copy(),
        plants=history.plants_in(0, history.periods),
        opening=Stock(nothing, nothing, np.zeros((len(nothing), 0))),
    )
    return Search(window, allowed_strategies(history, settings)).best(settings, search_rng(history, settings))


def _product(name: str, price: float) -> Product:
    holding = 0.2 / 52 * price
    return Product(
        product=name,
        price=price,
        delivery_cost=0.8 * price,
        holding_cost=holding,
        backlog_cost=5 * holding,
        wip_cost=0.1 / 52 * price,
    )


def _snapshots(demand: Floats, stocks: Sequence[Stock]) -> tuple[ProductSnapshot, ...]:
    return tuple(
        ProductSnapshot(
            product=name,
            period=period,
            demand=demand[place, period - 1],
            inventory=stock.inventory[place],
            backlog=stock.backlog[place],
            wip=tuple(
                Lot(due_period=due, quantity=quantity)
                for due, quantity in enumerate(stock.arrivals[place].tolist(), period + 1)
                if quantity
            ),
        )
        for period, stock in enumerate(stocks, 1)
        for place, name in enumerate(_PRICES)
    )
