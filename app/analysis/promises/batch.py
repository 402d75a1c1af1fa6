"""Quotes for many orders at once: each as if it were the only new one, or all as if they were placed."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.analysis.prediction.dates import predict
from app.analysis.promises.answers import NEW_ORDER, PastOrders, quotes_from, scenario_with
from app.analysis.promises.documents import Quote, QuoteSettings
from app.analysis.question import Answer
from app.analysis.sampling.samples import Probing
from app.analysis.scenarios.builder import Versions
from app.core.progress import Progress, ignore_progress, progress_between
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.state import OpenOrder, State
from app.simulation import Plan, Scenario

MOST_ORDERS = 10_000
_MOST_SAMPLES = 20_000_000
_MOST_OWN_RUNS = 10


class BatchQuoteSettings(QuoteSettings):
    together: bool = False
    """Quote the orders as if all were placed, so that they wait for each other. By default each is alone."""


class BatchQuoteRequest(BatchQuoteSettings):
    orders: Annotated[tuple[OrderTerms, ...], Field(min_length=1, max_length=MOST_ORDERS)]
    """Each like the `order` of a quote. `released_at` may lie after `as_of`."""

    @model_validator(mode="after")
    def _can_be_quoted(self) -> Self:
        for name, count in Counter(order.id for order in self.orders if order.id).most_common(1):
            if count > 1:
                raise ValueError(f"order {name!r} is listed {count} times; give variants of one order no id")
        if len(self.orders) * self.replications > _MOST_SAMPLES:
            raise ValueError(f"orders times replications must not exceed {_MOST_SAMPLES:,}; cut one")
        return self


class BatchQuotes(Answer):
    quotes: tuple[Quote, ...]
    """In the order of the request."""
    together: bool
    approximate: bool
    """The new orders were simulated as probes, which wait their turn but hold up no other order."""
    probing: Probing | None = None
    """How precise that is."""


def quote_batch(
    model: Model,
    state: State,
    request: BatchQuoteRequest,
    past: PastOrders | None = None,
    *,
    plan: Plan | None = None,
    progress: Progress | None = None,
    versions: Versions | None = None,
    most_own_runs: int = _MOST_OWN_RUNS,
) -> BatchQuotes:
    """Returns a quote for each order. The other arguments are those of `quote`.

    New orders that the model cannot tell apart share their replications. Up to `most_own_runs` kinds of them
    are each simulated as a single quote is; more run as probes, unless the method is `exact`.
    """
    asked = _named(request.orders, state)
    whole = scenario_with(asked, model, state, request, plan, versions)
    known = {e.order.id: e for e in scenario_with({}, model, state, request, plan, versions).state.orders}
    sampling = request.sampling._replace(own_runs=len(asked) if request.method == "exact" else most_own_runs)
    scenarios = [_all_placed(whole, known)] if request.together else list(_each_alone(whole, known))
    quotes: dict[str, Quote] = {}
    probing = None
    for done, scenario in enumerate(scenarios):
        share = done / len(scenarios), (done + 1) / len(scenarios)
        prediction = predict(scenario, sampling, progress_between(progress or ignore_progress, *share))
        own = {name: asked[name] for name in scenario.watch}
        quotes.update(
            zip(own, quotes_from(prediction, scenario, own, request, past, known=known), strict=True)
        )
        probing = probing or prediction.samples.probing
    ordered = tuple(quotes[name] for name in asked)
    return BatchQuotes(
        as_of=whole.state.as_of,
        seed=request.seed,
        warnings=batch_warnings(ordered),
        quotes=ordered,
        together=request.together,
        approximate=probing is not None,
        probing=probing,
    )


def _all_placed(scenario: Scenario, known: Collection[str]) -> Scenario:
    """To the predictor, the other orders of the batch are a change like any other."""
    state, history = scenario.state, scenario.state.history
    history = history and replace(history, added=history.added.union(set(scenario.watch).difference(known)))
    return replace(scenario, state=replace(state, history=history))


def _each_alone(scenario: Scenario, known: Mapping[str, OpenOrder]) -> Iterator[Scenario]:
    """Scenarios in which no watched order affects another's date. `known` is the state without them."""
    asked = dict(zip(scenario.watch, scenario.watched, strict=True))
    new = [name for name in asked if name not in known]

    def with_own(names: list[str], probes: Sequence[str] = ()) -> Scenario:
        present = {**known, **{name: asked[name] for name in names}}
        orders = tuple(present[e.order.id] for e in scenario.state.orders if e.order.id in present)
        state = replace(scenario.state, orders=orders)
        return replace(scenario, state=state, watch=names, quoted=names, probes=probes)

    # An open order that gets other terms, or is taken to go on for sure, would change the others' future.
    changed = {
        name
        for name, entry in asked.items()
        if name in known and (entry != known[name] or entry.order.lost_at or name in scenario.state.dormant)
    }
    if len(changed) < len(asked):
        yield with_own([name for name in asked if name not in changed], new)
    yield from (with_own([name]) for name in asked if name in changed)


def batch_warnings(quotes: Sequence[Quote], most: int = 10) -> tuple[str, ...]:
    """The warnings that all quotes have, then the commonest of the others, each with whom it is about."""
    whose: dict[str, list[str]] = {}
    for number, quote in enumerate(quotes, 1):
        for warning in dict.fromkeys(quote.warnings):
            whose.setdefault(warning, []).append(repr(quote.order_id) if quote.order_id else f"no. {number}")
    common = [warning for warning, orders in whose.items() if len(orders) == len(quotes)]
    others = sorted((w for w in whose if len(whose[w]) < len(quotes)), key=lambda w: -len(whose[w]))
    named = [
        f"Order {first}{f' and {len(more):,} more' if more else ''}: {warning}"
        for warning in others[:most]
        for first, *more in [whose[warning]]
    ]
    rest = [f"The quotes have {len(others) - most:,} further warnings."] if len(others) > most else []
    return (*common, *named, *rest)


def _named(orders: Sequence[OrderTerms], state: State) -> dict[str, OrderTerms]:
    taken = {order.id for order in orders} | {entry.order.id for entry in state.orders}
    names = (f"{NEW_ORDER} {n}" if n else NEW_ORDER for n in range(len(orders) + len(taken)))
    unused = (name for name in names if name not in taken)
    return {order.id or next(unused): order for order in orders}
