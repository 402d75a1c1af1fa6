"""One decision: a strategy for each product, and the orders that follow from it."""

from collections.abc import Callable
from typing import Self

import numpy as np

from app.core.compilation import Floats
from app.core.errors import InvalidInput, unknown
from app.core.fields import Document
from app.strategy.history import History
from app.strategy.periods import Period
from app.strategy.rules import STRATEGIES, Strategy
from app.strategy.search.enumeration import tolerance
from app.strategy.search.genetic import Allowed
from app.strategy.search.optimiser import Method, Search, SearchResult
from app.strategy.settings import Basis, StrategySettings
from app.strategy.simulation import RATES, first_orders, net, simulate
from app.strategy.windows import evaluation_periods, evaluation_window, next_period_window


class DecisionRequest(StrategySettings):
    basis: Basis = "past"
    """Judge the strategies on the demand that came, or on sampled demand to come."""
    period: Period | None = None
    """The period to order for, from the snapshots before it. By default the one after the last."""


class ProfitSplit(Document):
    net: float
    revenue: float
    delivery_cost: float
    holding_cost: float
    backlog_cost: float
    wip_cost: float

    @classmethod
    def of(cls, money: Floats) -> Self:
        return cls(net=float(net(money)), **dict(zip(("revenue", *RATES[1:]), money.tolist(), strict=True)))


class PlantOrder(Document):
    plant: str
    quantity: float
    due_period: Period


class ProductDecision(Document):
    product: str
    strategy: Strategy
    runner_up: Strategy | None
    """Null where the product may take only one strategy."""
    margin: float | None
    """What all products together would lose if this one alone took its runner-up."""
    order_quantity: float
    orders: tuple[PlantOrder, ...]
    profit: ProfitSplit


class Optimality(Document):
    optimal: bool
    method: Method
    """`by_product` and `enumeration` find the optimum. After `local_search`, `bound` may lie above it."""
    bound: float
    """No choice earns more."""
    gap: float
    """By how much the net profit falls short of `bound`, as a share of the larger in size."""
    genetic_gap: float
    """The same for the choice of the genetic algorithm."""

    @classmethod
    def of(cls, found: SearchResult) -> Self:
        gap, genetic_gap = (_gap(profit, found.bound) for profit in (found.profit, found.genetic_profit))
        return cls(optimal=gap == 0, method=found.method, bound=found.bound, gap=gap, genetic_gap=genetic_gap)


class Decision(Document):
    period: Period
    """The period in which the orders are to be placed."""
    basis: Basis
    judged_from: Period
    judged_to: Period
    products: tuple[ProductDecision, ...]
    profit: ProfitSplit
    """Simulated over the periods judged, as are each product's profit and margin."""
    optimality: Optimality
    seed: int
    warnings: tuple[str, ...]


def decide(history: History, request: DecisionRequest, check: Callable[[], None] = lambda: None) -> Decision:
    """Chooses each product's strategy for one period by simulation optimisation, and returns the orders.

    `check` is called often, and may raise to stop the search.
    """
    history = history.before(_position(history, request.period))
    span = evaluation_periods(history, request.basis, request)
    window = evaluation_window(history, request.basis, request)
    search = Search(window, allowed_strategies(history, request), check)
    found = search.best(request, search_rng(history, request))
    losses = search.losses(found.choice)
    losses[np.abs(losses) <= tolerance(found.profit)] = 0
    money = simulate(window, found.choice).money
    coming = next_period_window(history, request)
    orders = first_orders(coming, found.choice)
    wanted = coming.wanted[0, np.arange(len(orders)), found.choice].sum()
    return Decision(
        period=history.label(history.periods),
        basis=request.basis,
        judged_from=history.label(span[0]),
        judged_to=history.label(span[-1]),
        products=tuple(
            _product_decision(history, place, found.choice[place], losses[place], orders[place], money[place])
            for place in np.flatnonzero(np.isfinite(history.demand[:, -1])).tolist()
        ),
        profit=ProfitSplit.of(money.sum(axis=0)),
        optimality=Optimality.of(found),
        seed=request.seed,
        warnings=(
            *history.warnings,
            *history.wip_warnings(span.start - 1),
            *_span_warnings(history, span),
            *_result_warnings(losses, wanted, orders.sum()),
        ),
    )


def allowed_strategies(history: History, settings: StrategySettings) -> Allowed:
    """A mask, by product and strategy, of what the settings permit."""
    for product in sorted(settings.product_strategies.keys() - set(history.products)):
        raise InvalidInput(f"product_strategies: {unknown('product', product, history.products)}")
    lists = (settings.product_strategies.get(product, settings.strategies) for product in history.products)
    return np.array([[strategy in listed for strategy in STRATEGIES] for listed in lists])


def search_rng(history: History, settings: StrategySettings) -> np.random.Generator:
    return np.random.default_rng([settings.seed, history.periods, 1])


def _position(history: History, period: Period | None) -> int:
    position = history.periods if period is None else history.position(period)
    if not 0 <= position <= history.periods:
        raise InvalidInput(
            f"period {period} cannot be decided from the snapshots of {history.label(0)} to "
            f"{history.label(history.periods - 1)}; leave it out to decide {history.label(history.periods)}"
        )
    return position


def _gap(profit: float, bound: float) -> float:
    return (bound - profit) / max(abs(bound), abs(profit)) if bound - profit > tolerance(bound) else 0.0


def _product_decision(
    history: History, place: int, strategy: int, losses: Floats, orders: Floats, money: Floats
) -> ProductDecision:
    has_rival = np.isfinite(losses).any()
    due = history.periods + history.lead_time[history.periods]
    return ProductDecision(
        product=history.products[place],
        strategy=STRATEGIES[strategy],
        runner_up=STRATEGIES[losses.argmin()] if has_rival else None,
        margin=losses.min() if has_rival else None,
        order_quantity=orders.sum(),
        orders=tuple(
            PlantOrder(plant=plant, quantity=quantity, due_period=history.label(period))
            for plant, quantity, period in zip(history.plants, orders.tolist(), due.tolist(), strict=True)
            if quantity > 0
        ),
        profit=ProfitSplit.of(money),
    )


def _span_warnings(history: History, span: range) -> list[str]:
    lead_time = history.lead_time[span.start].max()
    warning = (
        f"The periods judged ({len(span)}) are few for a lead time of {lead_time}: orders that do not arrive "
        "in them only cost money, which favours the smallest. Judge on more periods."
    )
    return [warning] if len(span) <= 2 * lead_time else []


def _result_warnings(losses: Floats, wanted: float, placed: float) -> list[str]:
    warnings = []
    if placed < wanted - tolerance(wanted):
        warnings.append(f"Capacity cuts the coming orders from {wanted:,.1f} units to {placed:,.1f}.")
    if improvable := int((losses < 0).any(axis=1).sum()):
        warnings.append(
            f"A negative margin shows that the search stopped short. Products with one: {improvable:,}."
        )
    return warnings
