"""The last step of every date: from simulated completion times to predicted ones.

The predictor knows the process as it usually runs. So it is stacked with a simulation of that, and whatever
a scenario changes then moves the result by as much as it moves the simulation.
"""

from dataclasses import replace
from math import inf

import numpy as np
import scipy

from app.analysis.prediction.levels import ANCHORS, at_levels, between_anchors, mixture
from app.analysis.prediction.outlook import Influence, Outlook, Prediction, outlook_of
from app.analysis.promises.calibration import calibrated
from app.analysis.promises.days import as_logged, nearest_midnights
from app.analysis.promises.stock_floor import not_before_goods, without_stock
from app.analysis.reduction.contention import alone
from app.analysis.reduction.samples import Sampling, sample_completions
from app.core.compilation import Floats
from app.core.fields import HOUR, WEEK
from app.process.profit import seconds_after
from app.process.state import OpenOrder, State
from app.simulation import Scenario

_SAMPLES_AT_ONCE = 500_000
_LEEWAY = 2
_MEMBER_LEVELS = (np.arange(200) + 0.5) / 200


def usual_scenario(scenario: Scenario) -> Scenario | None:
    """The scenario without changes, conditions, absences, a plan or stock. None if no correction needs it."""
    if not (outlook := outlook_of(scenario.state)):
        return without_stock(scenario) if scenario.model.calibration else None
    stockless = without_stock(scenario)
    state = (stockless or scenario).state
    model, supposed = outlook.history.model, outlook.history.supposed
    if not (scenario.plan or supposed or stockless) and all(each is model for _, each in scenario.phases()):
        return None
    # A supposed order is no part of the usual load, so one that is asked about holds up no other.
    probes = {*scenario.probes, *supposed.intersection(scenario.watch)}
    absent = supposed - probes
    state = replace(state, orders=tuple(e for e in state.orders if e.order.id not in absent), agents=())
    return replace(scenario, model=model, state=state, later_models={}, plan={}, probes=probes)


def usual_completions(
    scenario: Scenario, completions: Floats, sampling: Sampling, *, is_unaffected: bool = False
) -> Floats:
    """Those of the `usual_scenario`. `is_unaffected` says that the others do not matter in `scenario`."""
    usual = usual_scenario(scenario)
    if usual is None or not usual.watch:
        return completions
    # Nor then do fewer of them, with the same agents and no plan that favours the order.
    if is_unaffected and not scenario.plan and all(each is usual.model for _, each in scenario.phases()):
        usual = alone(usual)
    times = sample_completions(usual, sampling).completions
    return np.where(times == -inf, inf, times)


def predicted(scenario: Scenario, completions: Floats, usual: Floats | None = None) -> Floats:
    """Returns samples of the watched orders' completion times, sorted, in seconds from the state.

    `completions` are the scenario's, by replication and order, with `inf` for an order that is never done.
    That stays so. `usual` are those of the `usual_scenario`, which by default is simulated here.
    If the model promises days, each time is the start of one.
    """
    model, state = scenario.model, scenario.state
    entries = {entry.order.id: entry for entry in state.orders}
    orders = [entries[name] for name in scenario.watch]
    if not orders:
        return calibrated(completions, model, state, orders)
    if usual is None:
        usual = usual_completions(scenario, completions, Sampling(len(completions), "exact"))
    if not (outlook := outlook_of(state)):
        return _calibrated(scenario, orders, completions, usual)
    times = np.sort(as_logged(completions, model, state), axis=0)
    usual = times if usual is completions else np.sort(as_logged(usual, model, state), axis=0)
    begins = np.maximum([seconds_after(state.as_of, entry.order.released_at) for entry in orders], 0)
    earliest = np.array([seconds_after(state.as_of, entry.order.earliest_at, -inf) for entry in orders])
    result, step = times.copy(), max(_SAMPLES_AT_ONCE // (len(times) + 2 * len(_MEMBER_LEVELS)), 1)
    for whole in outlook.predictions(orders):
        for first in range(0, len(whole.columns), step):
            part = whole.rows(slice(first, first + step))
            own, start = part.columns, begins[part.columns]
            changed, unchanged = (each[:, own].T - start[:, None] for each in (times, usual))
            left = _stacked(part, unchanged, earliest[own] - start, outlook)
            result[:, own] = start + _moved(left, unchanged, changed).T
    result = np.maximum(result, np.minimum(earliest, times))
    if model.promises_days:
        result = nearest_midnights(result, state.as_of.timestamp(), state.timezone)
    return not_before_goods(np.sort(result, axis=0), scenario, completions)


def _calibrated(scenario: Scenario, orders: list[OpenOrder], completions: Floats, usual: Floats) -> Floats:
    model, state = scenario.model, scenario.state
    result = calibrated(usual, model, state, orders)
    if usual is completions:
        return result
    unchanged, changed = (np.sort(as_logged(each, model, state), axis=0) for each in (usual, completions))
    result = _moved(result, unchanged, changed)
    if model.promises_days:
        result = nearest_midnights(result, state.as_of.timestamp(), state.timezone)
    return not_before_goods(np.sort(result, axis=0), scenario, completions)


def predictor_warnings(state: State) -> tuple[str, ...]:
    if not (state.history and state.history.model.predictor) or outlook_of(state):
        return ()
    return (
        "The model was edited after its predictor was learned, so its dates come from the simulation alone. "
        "A discovery with keep_structure learns a new one.",
    )


def influences_on(state: State, order: OpenOrder) -> list[Influence]:
    """Which of the order's terms move its date most, and by how much. Empty without a predictor."""
    outlook = outlook_of(state)
    return outlook.influences(order) if outlook else []


def _stacked(prediction: Prediction, simulated: Floats, earliest: Floats, outlook: Outlook) -> Floats:
    """By order and rank, the time left in the mixture of all members, with its corrections."""
    stack, count = prediction.stack, simulated.shape[1]
    # Only the simulation knows that an order may have ended unseen, or may be lost. The others follow it.
    is_done, is_over = simulated < inf, (simulated <= 0) & prediction.is_under_way
    done, ended = (each.mean(axis=1, keepdims=True) for each in (is_done, is_over))
    own = _MEMBER_LEVELS
    if is_over.any() or not is_done.all():
        own = ((np.minimum(own, done) - ended) / np.maximum(1 - ended, 1e-9)).clip(1e-6, 1)
    finite = np.where(is_done, simulated, np.where(is_done, simulated, 0).max(axis=1, keepdims=True))
    # Nor can they know what a backlog larger than any so far will do.
    longest = np.maximum(inf if stack.longest_simulated is None else stack.longest_simulated, earliest)
    excess = np.maximum(finite[:, count // 2] - longest, 0)[:, None]
    if stack.most_open and stack.longest_simulated:
        # By Little's law. Any more would come from the far tail of an old order's wait, which is a guess.
        growth = max(len(outlook.state.orders) / stack.most_open - 1, 0)
        excess = np.minimum(excess, _LEEWAY * growth * stack.longest_simulated)
    if outlook.history.model.promises_days:
        finite = finite + HOUR / 2  # the weekly clock runs in the first hour of each day
    others = [
        np.where(ended > _MEMBER_LEVELS, 0, at_levels(quantiles, own) + excess)
        for quantiles in (prediction.direct, prediction.history)
    ]
    scores = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    stretch = np.where(
        scores > 0, scipy.special.ndtri(stack.high_level) / scipy.special.ndtri(ANCHORS[-1]), 1
    )
    mixed = mixture(
        [finite, *others], [share for _, share in stack.weights], scipy.special.ndtr(scores * stretch)
    )
    factors = between_anchors(np.array(stack.factors) * outlook.pace, scipy.special.ndtr(scores))
    # Work that is slower by a tenth does not make the weekend longer.
    clock, starts, usual = outlook.clock, prediction.starts[:, None] % WEEK, np.maximum(mixed - excess, 0)
    corrected = mixed - usual + clock.real(starts, clock.operational(starts, usual) * factors)
    # An order that only waits for its earliest date is delivered then, however the model errs.
    left = np.maximum(np.where(mixed <= earliest[:, None] + 0.001, 0, corrected), earliest[:, None])
    return np.sort(np.where(is_done & ~is_over, left, simulated), axis=1)


def _moved(stacked: Floats, usual: Floats, changed: Floats) -> Floats:
    """A delay is added. A gain is taken in proportion, so that no time becomes negative."""
    with np.errstate(invalid="ignore", divide="ignore"):
        moved = np.where(changed >= usual, stacked + (changed - usual), stacked * (changed / usual))
    is_comparable = (usual < inf) & (changed < inf) & ((changed >= usual) | (changed > 0))
    return np.where(is_comparable, moved, changed)
