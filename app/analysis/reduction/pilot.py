"""Leaves out the other orders where a pilot run shows that many watched ones hardly feel them.

An order draws the same random numbers with and without the others, so the pilot compares paired samples.
"""

from dataclasses import replace
from math import ceil, inf, sqrt

import numpy as np
import scipy

from app.analysis.reduction.contention import alone, without_arrivals
from app.core.compilation import Floats
from app.core.progress import Progress
from app.simulation import Scenario, Setup, replicate, set_up

AFFORDABLE_ORDERS = 50_000  # other orders times replications
_SCREENING_DEMAND = 1.25
_SAMPLES, _FEWEST_REPLICATIONS = 120, 4
_LEVEL = 0.95
"""The pilot ends a little after this share of its samples have."""
_NEGLIGIBLE, _LARGE = 0.02, 0.1  # of the time to come
_FALSE_ALARMS = 0.02


def without_negligible(setup: Setup, replications: int, progress: Progress | None = None) -> Setup:
    """The watched orders alone, or else without arrivals, if that moves no date by more than its error."""
    scenario = setup.scenario
    candidates = [alone(scenario)]
    if len(candidates[0].state.orders) < len(scenario.state.orders):
        candidates.append(without_arrivals(scenario))
    for reduced in map(set_up, candidates):
        count, verdict = max(ceil(_SAMPLES / len(scenario.watch)), _FEWEST_REPLICATIONS), None
        count = min(count, replications // 4)
        while verdict is None and count <= replications // 4:
            times = np.minimum(_finishes(reduced, count, progress), scenario.horizon)
            arrivals = arrival_rate(scenario) * times.max(axis=1).mean()
            if (len(setup.orders) - len(reduced.orders) + arrivals) * replications < AFFORDABLE_ORDERS:
                return setup
            verdict, count = are_negligible(_shifts(setup, times, progress), replications), 3 * count
        if verdict:
            return reduced
    return setup


def are_negligible(shifts: Floats, replications: int) -> bool | None:
    """Whether, on balance, fewer samples shift than the standard error of a median's level. None if unclear.

    Nor may any one order be held up nearly always, as one of a few at a bottleneck would be.
    """
    # Another agent may be slower or quicker, so among hundreds of orders some are mostly later by chance.
    most, by_chance = (shifts > _LARGE).sum(axis=0).max(), (shifts < -_LARGE / (1 + _LARGE)).mean()
    expected = shifts.shape[1] * scipy.special.bdtrc(most - 1, len(shifts), by_chance)
    if most > len(shifts) / 2 and expected < _FALSE_ALARMS:
        return None if len(shifts) <= _FEWEST_REPLICATIONS and by_chance else False
    signs = np.sign(shifts)[abs(shifts) > _NEGLIGIBLE]
    excess = abs(signs.sum()) - shifts.size * 0.5 / sqrt(replications)
    return True if excess <= 0 else None if excess < 2 * sqrt(len(signs)) else False


def busier(setup: Setup, horizon: float) -> Setup:
    """With more demand than is expected, since a few futures could all be quiet ones."""
    phases = setup.tables.phases.copy()
    phases["demand"] *= _SCREENING_DEMAND
    opening = setup.opening._replace(horizon=min(horizon, setup.scenario.horizon))
    return replace(setup, tables=setup.tables._replace(phases=phases), opening=opening)


def arrival_rate(scenario: Scenario) -> float:
    if scenario.arrivals_until is not None and scenario.arrivals_until < 0:
        return 0
    streams = (model.arrivals for model in (scenario.model, *scenario.later_models.values()))
    return max((each.demand_factor / each.interarrival.mean for each in streams if each), default=0)


def _finishes(setup: Setup, count: int, progress: Progress | None) -> Floats:
    times = replicate(setup, range(count), progress=progress and (lambda _: progress(0))).completions
    return np.where(times == -inf, inf, times)


def _shifts(setup: Setup, reduced: Floats, progress: Progress | None) -> Floats:
    """By replication and order, how much later it is among the others, as a share of its time to come."""
    until = min((1 + 2 * _LARGE) * float(np.quantile(reduced, _LEVEL)), setup.scenario.horizon)
    among = _finishes(busier(setup, until), len(reduced), progress)
    serials = {name: serial for serial, name in enumerate(setup.orders)}
    releases = setup.opening.orders["released_at"][[serials[name] for name in setup.scenario.watch]].clip(0)
    reduced, among = np.minimum(reduced, until), np.minimum(among, until)
    return np.asarray((among - reduced) / np.maximum(reduced - releases, 1))
