"""Tells whether the other orders matter to the watched ones, by a pilot run among them.

An order draws the same random numbers with and without the others, so the pilot compares paired samples. It
costs far more than simulating a single order alone. So for one order the verdict is made without its name and
the terms that no simulated date depends on, and serves all quotes that differ only in those.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import scipy

from app.analysis.sampling.contention import alone
from app.core.compilation import Floats
from app.core.memo import Memo, Same, same_items
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.features import CUSTOMER, features_of
from app.process.model import Policy
from app.process.orders import OrderTerms
from app.simulation import Scenario, Setup, replicate, set_up
from app.simulation.copies import with_copies

NAMELESS = "quoted order"
MOST_COPIES = 500
_FEWEST_FUTURES, _PAIRS = 6, 1000
"""For several orders: enough futures to show one that is always held up, and pairs to show a shift of 1%."""
_FUTURES = 2
"""For one order, whose copies run as probes."""
_MORE_DEMAND = 1.25
"""The pilot is busier than expected, since a few futures could all be quiet ones."""
_NEGLIGIBLE, _LARGE = 0.005, 0.1  # of the time to come
_FALSE_ALARMS = 0.02
_verdicts = Memo[bool](8)


def without_unread_terms(scenario: Scenario) -> Scenario:
    """The same completion times, with the one watched order stripped of all that they do not depend on."""
    models, order = [scenario.model, *scenario.later_models.values()], scenario.watched[0].order
    asked = frozenset[str]().union(*(model.attribute_names for model in models))
    read = {name: value for name, value in (order.attributes or {}).items() if name in asked}
    unread: dict[str, Any] = {"attributes": read or None, "promised_at": None}
    if CUSTOMER not in asked and not any(agent.serves for model in models for agent in model.agents):
        unread["customer"] = None
    from_lines = features_of(OrderTerms.model_construct(lines=order.lines))
    if not scenario.state.stock and asked.isdisjoint(from_lines):
        unread["lines"] = None
    is_patient = order.id in scenario.quoted_orders
    if is_patient and all(_is_blind(model.policy) for model in models):
        unread |= dict.fromkeys(("profit", "due_at", "lost_at"))
    return _edited(scenario, unread)


def _is_blind(policy: Policy) -> bool:
    """To due dates and profits. A blend is not, since they scale its weights."""
    return len(set(policy.priority)) == 1 and policy.rules.isdisjoint({"due_date", "profit"})


def pilot_size(scenario: Scenario, replications: int) -> int:
    """How many replications without the others `is_unaffected` needs."""
    return replications if is_single(scenario) else min(replications, 8 * _futures(scenario, replications))


def is_single(scenario: Scenario) -> bool:
    return len(scenario.watch) == 1 and not scenario.probes


def is_unaffected(
    scenario: Scenario,
    setup: Callable[[], Setup],
    times: Floats,
    replications: int,
    level: float,
    progress: Progress | None,
) -> bool:
    """Whether the others move no quantile up to `level` by more than its standard error in `replications`.

    `times` are the watched orders' completions without the others, and `setup` gives that of the scenario.
    """
    if not is_single(scenario):
        return _agrees_among_others(setup(), times, replications, level, progress)
    nameless = _nameless(scenario)

    def screened() -> bool:
        if nameless is scenario:
            return _agrees_among_others(setup(), times, replications, level, progress)
        own = replicate(set_up(alone(nameless)), range(len(times)), progress=progress).completions
        return _agrees_among_others(set_up(nameless), own, replications, level, progress)

    return _verdicts.get((replications, level, *_key(nameless)), screened)


def _futures(scenario: Scenario, replications: int) -> int:
    return max(min(ceil(_PAIRS / len(scenario.watch)), replications // 8), _FEWEST_FUTURES)


def _edited(scenario: Scenario, terms: dict[str, Any]) -> Scenario:
    entry = scenario.watched[0]
    edited = replace(entry, order=entry.order.model_copy(update=terms))
    orders = tuple([edited if each is entry else each for each in scenario.state.orders])
    return replace(scenario, state=replace(scenario.state, orders=orders))


def _nameless(scenario: Scenario) -> Scenario:
    """The name only seeds an order's random numbers, unless a plan or a claim to stock refers to it."""
    entry = scenario.watched[0]
    if (name := entry.order.id) == NAMELESS or any(e.order.id == NAMELESS for e in scenario.state.orders):
        return scenario
    is_referred_to = (scenario.state.stock and entry.order.lines) or any(name == o for o, _ in scenario.plan)
    if entry.positions or is_referred_to or scenario.quoted_orders != {name}:
        return scenario
    return replace(_edited(scenario, {"id": NAMELESS}), watch=[NAMELESS], quoted=[NAMELESS])


def _key(scenario: Scenario) -> tuple[object, ...]:
    """All that a simulation reads. Terms count by identity or as JSON, since `True == 1` in Python."""
    state, entry = scenario.state, scenario.watched[0]
    others = [None if each is entry else each for each in state.orders]
    models = [(start, Same(model)) for start, model in scenario.later_models.items()]
    own = entry.order.model_dump_json(), entry.positions, entry.visits, entry.slowness
    rest = scenario.seed, scenario.horizon, scenario.arrivals_until, scenario.quoted_orders, scenario.plan
    surroundings = (
        state.timezone,
        state.agents,
        state.present,
        state.stock,
        state.setups,
        scenario.draws_terms,
    )
    return state.as_of, Same(scenario.model), models, own, same_items(others), surroundings, rest


def _agrees_among_others(
    setup: Setup, times: Floats, replications: int, level: float, progress: Progress | None
) -> bool:
    scenario, levels, times = setup.scenario, np.append(np.arange(0.1, 0.95, 0.1), level), abs(times)
    # The pilot need not wait for the slowest of many orders.
    until = min(float(quantiles_of(times.ravel(), [level])[0]), scenario.horizon)
    dates = np.minimum(quantiles_of(times, levels), until)
    slack = _NEGLIGIBLE * np.maximum(dates - scenario.begins, 0)
    phases, until = setup.tables.phases.copy(), min(float((dates + slack).max()), scenario.horizon)
    phases["demand"] *= _MORE_DEMAND
    busier = replace(
        setup, tables=setup.tables._replace(phases=phases), opening=setup.opening._replace(horizon=until)
    )
    futures = _futures(scenario, replications)
    if is_single(scenario) and scenario.takes_probes:
        busier, futures = (
            with_copies(busier, scenario.watched[0].order.id, min(len(times) // _FUTURES, MOST_COPIES)),
            _FUTURES,
        )
    among = abs(replicate(busier, range(futures), progress=progress).completions).reshape(-1, times.shape[1])
    paired = times[: len(among)]

    def done_by(completions: Floats, dates: Floats) -> Floats:
        return np.asarray((completions[:, None] <= dates).mean(axis=(0, 2)))

    later = done_by(paired, dates) - done_by(among, dates + slack)
    sooner = done_by(among, dates - slack) - done_by(paired, dates)
    if (np.maximum(later, sooner) > np.sqrt(levels * (1 - levels) / replications)).any():
        return False
    paired, among = np.minimum(paired, until), np.minimum(among, until)
    return not is_one_held_up((among - paired) / np.maximum(paired - scenario.begins, 1))


def is_one_held_up(shifts: Floats) -> bool:
    """Whether some order is mostly much later, as one of a few at a bottleneck is, which an average hides.

    `shifts` are by sample and order, as shares of the time to come. Another agent may be slower or quicker,
    so among hundreds of orders some are mostly later by chance.
    """
    most, by_chance = (shifts > _LARGE).sum(axis=0).max(), (shifts < -_LARGE / (1 + _LARGE)).mean()
    expected = shifts.shape[1] * scipy.special.bdtrc(most - 1, len(shifts), by_chance)
    return bool(most > len(shifts) / 2 and expected < _FALSE_ALARMS)
