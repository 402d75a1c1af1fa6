"""Tells whether the other orders matter to one, by running its copies as probes among them.

That costs far more than simulating the order alone. So the verdict is made for a nameless order without the
terms that no simulated date depends on, and serves all quotes that differ only in those.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from app.analysis.reduction.contention import alone
from app.analysis.reduction.pilot import busier
from app.core.compilation import Floats
from app.core.memo import Memo, Same, same_items
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.features import CUSTOMER, features_of
from app.process.orders import OrderTerms
from app.process.state import OpenOrder
from app.simulation import Scenario, Setup, replicate, set_up
from app.simulation.copies import with_copies

NAMELESS = "quoted order"
MOST_COPIES = 500
_FUTURES = 2
_NEGLIGIBLE = 0.005  # of the time to come
_BLIND_TO_TERMS = ({"fifo"}, {"oldest"}, {"segment"}, {"shortest_remaining"})
_verdicts = Memo[bool](8)


def without_unread_terms(scenario: Scenario) -> Scenario:
    """The same completion times, with the one watched order stripped of all that they do not depend on."""
    models, order = [scenario.model, *scenario.later_models.values()], _watched(scenario).order
    asked = frozenset[str]().union(*(model.attribute_names for model in models))
    read = {name: value for name, value in (order.attributes or {}).items() if name in asked}
    unread: dict[str, Any] = {"attributes": read or None, "promised_at": None}
    if CUSTOMER not in asked and not any(agent.serves for model in models for agent in model.agents):
        unread["customer"] = None
    from_lines = features_of(OrderTerms.model_construct(lines=order.lines))
    if not scenario.state.stock and asked.isdisjoint(from_lines):
        unread["lines"] = None
    is_patient = scenario.quoted in (order.id, [order.id])
    if is_patient and all(set(model.policy.priority) in _BLIND_TO_TERMS for model in models):
        unread |= dict.fromkeys(("profit", "due_at", "lost_at"))
    return _edited(scenario, unread)


def is_unaffected(
    scenario: Scenario, setup: Callable[[], Setup], times: Floats, level: float, progress: Progress | None
) -> bool:
    """Whether the others move no quantile up to `level` by more than the standard error of these `times`.

    They are the watched order's when alone, and `setup` gives that of the scenario.
    """
    nameless = _nameless(scenario)

    def screened() -> bool:
        if nameless is scenario:
            return _agrees_among_others(setup(), times, level, progress)
        own = replicate(set_up(alone(nameless)), range(len(times)), progress=progress).completions[:, 0]
        return _agrees_among_others(set_up(nameless), own, level, progress)

    return _verdicts.get((len(times), level, *_key(nameless)), screened)


def _watched(scenario: Scenario) -> OpenOrder:
    (name,) = scenario.watch
    return next(entry for entry in reversed(scenario.state.orders) if entry.order.id == name)


def _edited(scenario: Scenario, terms: dict[str, Any]) -> Scenario:
    entry = _watched(scenario)
    edited = replace(entry, order=entry.order.model_copy(update=terms))
    orders = tuple([edited if each is entry else each for each in scenario.state.orders])
    return replace(scenario, state=replace(scenario.state, orders=orders))


def _nameless(scenario: Scenario) -> Scenario:
    """The name only seeds an order's random numbers, unless a plan or a claim to stock refers to it."""
    entry = _watched(scenario)
    if (name := entry.order.id) == NAMELESS or any(e.order.id == NAMELESS for e in scenario.state.orders):
        return scenario
    is_referred_to = (scenario.state.stock and entry.order.lines) or any(name == o for o, _ in scenario.plan)
    if entry.positions or is_referred_to or scenario.quoted not in (name, [name]):
        return scenario
    return replace(_edited(scenario, {"id": NAMELESS}), watch=[NAMELESS], quoted=[NAMELESS])


def _key(scenario: Scenario) -> tuple[object, ...]:
    """All that a simulation reads. Terms count by identity or as JSON, since `True == 1` in Python."""
    state, entry = scenario.state, _watched(scenario)
    others = [None if each is entry else each for each in state.orders]
    models = [(start, Same(model)) for start, model in scenario.later_models.items()]
    own = entry.order.model_dump_json(), entry.positions, entry.visits, entry.slowness
    rest = scenario.seed, scenario.horizon, scenario.arrivals_until, scenario.quoted, scenario.plan
    surroundings = state.timezone, state.agents, state.stock
    return state.as_of, Same(scenario.model), models, own, same_items(others), surroundings, rest


def _agrees_among_others(setup: Setup, times: Floats, level: float, progress: Progress | None) -> bool:
    (name,) = setup.scenario.watch
    copies = min(len(times) // _FUTURES, MOST_COPIES)
    paired, levels = times[: copies * _FUTURES], np.append(np.arange(0.1, 0.95, 0.1), level)
    dates = np.minimum(quantiles_of(paired, levels.tolist()), setup.scenario.horizon)
    release = max(setup.opening.orders["released_at"][setup.orders.index(name)], 0)
    slack = _NEGLIGIBLE * np.maximum(dates - release, 0)
    probed = with_copies(busier(setup, float((dates + slack).max())), name, copies)
    among = replicate(probed, range(_FUTURES), progress=progress)

    def done_by(completions: Floats, until: Floats) -> Floats:
        return np.asarray((completions.reshape(-1, 1) <= until).mean(axis=0))

    later = done_by(paired, dates) - done_by(among.completions, dates + slack)
    sooner = done_by(among.completions, dates - slack) - done_by(paired, dates)
    return bool((np.maximum(later, sooner) <= np.sqrt(levels * (1 - levels) / len(times))).all())
