"""One decision: a strategy for each product, and the orders that follow from it."""

from collections.abc import Callable
from typing import Self

import numpy as np

from app.core.compilation import Floats, Ints
from app.core.errors import InvalidInput
from app.core.fields import Document
from app.strategy.history import History, some_have
from app.strategy.periods import Period
from app.strategy.rules import FIRST_NET, NO_ORDERS, STRATEGIES, Strategy
from app.strategy.search.enumeration import tolerance
from app.strategy.search.genetic import Allowed
from app.strategy.search.optimiser import Method, Search, SearchResult
from app.strategy.settings import Basis, StrategySettings
from app.strategy.simulation import DELIVERY, PRICE, RATES, Window, first_orders, net, simulate
from app.strategy.windows import allowed_strategies, evaluation_periods, evaluation_window, next_period_window

_RECENT_PERIODS = 12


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
    inventory_position: float | None = None
    """Inventory and work in progress, less the backlog, before the orders."""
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
    search = Search(window, candidates(history, request), check)
    found = search.best(request, search_rng(history, request))
    losses = search.losses(found.choice)
    losses[np.abs(losses) <= tolerance(found.profit)] = 0
    money = simulate(window, found.choice).money
    coming = next_period_window(history, request)
    orders = first_orders(coming, found.choice)
    positions = coming.opening.position()
    wanted = coming.wanted[0, np.arange(len(orders)), found.choice].sum()
    return Decision(
        period=history.label(history.periods),
        basis=request.basis,
        judged_from=history.label(span[0]),
        judged_to=history.label(span[-1]),
        products=tuple(
            _product_decision(
                history,
                place,
                found.choice[place],
                losses[place],
                orders[place],
                money[place],
                positions[place],
            )
            for place in np.flatnonzero(np.isfinite(history.demand[:, -1])).tolist()
        ),
        profit=ProfitSplit.of(money.sum(axis=0)),
        optimality=Optimality.of(found),
        seed=request.seed,
        warnings=(
            *_stock_warnings(history, found.choice, orders.sum(axis=1)),
            *history.warnings,
            *_excess_warnings(history, span, window),
            *history.wip_warnings(span.start - 1),
            *_span_warnings(history, span),
            *_result_warnings(losses, wanted, orders.sum()),
        ),
    )


def candidates(history: History, settings: StrategySettings) -> Allowed:
    """The allowed strategies, without `no_orders` for a profitable product that another of them would order.

    Orders that arrive after the window only cost money in it, so a short one would favour ordering nothing.
    """
    allowed = allowed_strategies(history, settings)
    if allowed[:, NO_ORDERS].any():
        rates, wanted = history.rates[:, history.periods], next_period_window(history, settings).wanted
        is_short = ((wanted[0, :, :, 0] > 0) & allowed)[:, FIRST_NET:].any(axis=1)
        allowed[is_short & (rates[:, PRICE] > rates[:, DELIVERY]), NO_ORDERS] = False
    return allowed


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
    history: History,
    place: int,
    strategy: int,
    losses: Floats,
    orders: Floats,
    money: Floats,
    position: float,
) -> ProductDecision:
    has_rival = np.isfinite(losses).any()
    due = history.periods + history.lead_time[history.periods]
    return ProductDecision(
        product=history.products[place],
        strategy=STRATEGIES[strategy],
        runner_up=STRATEGIES[losses.argmin()] if has_rival else None,
        margin=losses.min() if has_rival else None,
        inventory_position=position,
        order_quantity=orders.sum(),
        orders=tuple(
            PlantOrder(plant=plant, quantity=quantity, due_period=history.label(period))
            for plant, quantity, period in zip(history.plants, orders.tolist(), due.tolist(), strict=True)
            if quantity > 0
        ),
        profit=ProfitSplit.of(money),
    )


def _stock_warnings(history: History, choice: Ints, orders: Floats) -> list[str]:
    names, position = np.array(history.products), history.stocks[-1].position()
    recent = np.nan_to_num(history.demand[:, -_RECENT_PERIODS:]).mean(axis=1)
    needed = recent * (history.lead_time[history.periods].max() + 1)
    warnings = history.position_warnings() if (choice >= FIRST_NET).any() else []
    if overstocked := names[(choice < FIRST_NET) & (orders > 0) & (position > 2 * needed)].tolist():
        warnings.append(
            f"{some_have(overstocked)} over twice the stock that the lead time calls for, and a rule that "
            "ignores it and orders more. Leave out `strategies` for rules that net out stock."
        )
    if unserved := names[(choice == NO_ORDERS) & (position < needed)].tolist():
        warnings.append(
            f"{some_have(unserved)} demand that `no_orders` leaves unmet. Check `price` and `delivery_cost`."
        )
    return warnings


def _excess_warnings(history: History, span: range, window: Window) -> list[str]:
    cut = np.array(history.products)[window.opening.inventory < history.stocks[span.start - 1].inventory]
    if not len(cut):
        return []
    warning = (
        f"{some_have(cut.tolist())} so much inventory in period {history.label(span.start - 1)} that the "
        "replay would not tell the rules apart. The simulated profit leaves the excess out; the orders count "
        "all present stock."
    )
    return [warning]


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
