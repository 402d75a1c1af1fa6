"""Quotes for many orders at once: each as if it were the only new one, or all as if they were placed."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from app.analysis.prediction.outlook import outlook_of
from app.analysis.promises.completions import usual_scenario
from app.analysis.promises.documents import Quote, QuoteSettings
from app.analysis.promises.probing import Probing, probed_completions
from app.analysis.promises.quote import (
    NEW_ORDER,
    PastOrders,
    quotes_from,
    scenario_with,
)
from app.analysis.question import Answer
from app.analysis.reduction.samples import sample_completions
from app.analysis.scenarios.builder import Versions
from app.core.compilation import Floats
from app.core.progress import Progress
from app.process.features import features_of
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.state import OpenOrder, State
from app.process.stock.allocation import quantities
from app.simulation import Plan, Scenario
from app.simulation.profiles import Profiler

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
    scenario = scenario_with(asked, model, state, request, plan, versions)
    without = scenario_with({}, model, state, request, plan, versions).state
    known = {entry.order.id: entry for entry in without.orders}
    themselves = {name: name for name in asked}
    kinds = _kinds(scenario, asked.keys() - known.keys())
    firsts: dict[_Kind, str] = {}
    stand_ins = themselves | {name: firsts.setdefault(kind, name) for name, kind in kinds.items()}
    if request.method == "exact":
        most_own_runs = len(asked)
    alone = list(_separate_runs(scenario, dict.fromkeys(stand_ins.values()), known, most_own_runs))
    families = {name: kind.family for name, kind in kinds.items()}
    approximated: set[str] = set()
    probings: list[Probing] = []

    def simulated(runs: Sequence[Scenario], names: Mapping[str, str], progress: Progress | None) -> Floats:
        columns: dict[str, Floats] = {}
        for done, run in enumerate(runs):
            report = _part_of(progress, done, len(runs))
            if run.probes and families.keys() >= set(run.watch):
                times, probing = probed_completions(run, families, request.sampling, most_own_runs, report)
                probings.append(probing)
                approximated.update(run.watch)
            else:
                samples = sample_completions(run, request.sampling, report)
                times = samples.completions
                approximated.update(run.watch if samples.approximate else ())
            columns.update(zip(run.watch, times.T, strict=True))
        return np.column_stack([columns[name] for name in names.values()])

    runs = [scenario] if request.together else alone
    completions = usual = simulated(runs, themselves if request.together else stand_ins, progress)
    # To the predictor, the other orders of the batch are a change like any other.
    if usual_scenario(scenario) or (request.together and outlook_of(scenario.state)):
        usual = simulated([usual_scenario(run) or run for run in alone], stand_ins, None)
    if not request.together:
        scenario = replace(scenario, probes=asked.keys() - known.keys())  # none takes another's stock
    quotes = quotes_from(completions, scenario, asked, request, past, usual, known=known)
    if approximated:
        quotes = [
            quote.model_copy(update={"approximate": not approximated.isdisjoint((name, stand_ins[name]))})
            for name, quote in zip(asked, quotes, strict=True)
        ]
    return BatchQuotes(
        as_of=scenario.state.as_of,
        seed=request.seed,
        warnings=batch_warnings(quotes),
        quotes=tuple(quotes),
        together=request.together,
        approximate=any(run.probes for run in runs),
        probing=probings[0] if runs[0].probes else None,
    )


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


class _Kind(NamedTuple):
    """All that the simulation reads of an order."""

    family: Hashable
    """What its route, its durations and its goods depend on."""
    turn: Hashable
    """What only its place in the queues depends on."""


def _kinds(scenario: Scenario, new: set[str]) -> dict[str, _Kind]:
    models = [model for _, model in scenario.phases()]
    profiler, rules = Profiler(models), {rule for model in models for rule in model.policy.priority}
    features = frozenset[str]().union(*(model.attribute_names for model in models))
    planned = {order for order, _ in scenario.plan}

    def kind(order: Order) -> _Kind:
        family = (
            *(order.earliest_at, profiler.given(order), features_of(order).only(features)),
            order.id in planned and order.id,
            tuple(quantities([order]).items()) if scenario.state.stock else None,
        )
        turn = (
            order.released_at,
            (order.due_at, order.lost_at) if rules & {"due_date", "profit"} else None,
            order.profit if "profit" in rules else None,
        )
        return _Kind(family, turn)

    return {entry.order.id: kind(entry.order) for entry in scenario.state.orders if entry.order.id in new}


def _separate_runs(
    scenario: Scenario, asked: Collection[str], known: Mapping[str, OpenOrder], most_own_runs: int
) -> Iterator[Scenario]:
    """Scenarios in which no order of `asked` affects another's date. `known` is the state without them."""
    entries = {entry.order.id: entry for entry in scenario.state.orders}
    new = [name for name in asked if name not in known]
    probes = new if len(new) > most_own_runs else []
    # An open order that gets other terms, or is taken never to be lost, would change the others' future.
    as_they_are = [n for n in asked if entries[n] == known.get(n) and entries[n].order.lost_at is None]

    def run(names: list[str], probes: Sequence[str] = ()) -> Scenario:
        present = {**known, **{name: entries[name] for name in names}}
        state = replace(scenario.state, orders=tuple(present[name] for name in entries if name in present))
        return replace(scenario, state=state, watch=names, quoted=names, probes=probes)

    if probes:
        yield run(probes, probes)
    if as_they_are:
        yield run(as_they_are)
    together = {*probes, *as_they_are}
    yield from (run([name]) for name in asked if name not in together)


def _part_of(progress: Progress | None, done: int, parts: int) -> Progress | None:
    return (lambda share: progress((done + share) / parts)) if progress else None
