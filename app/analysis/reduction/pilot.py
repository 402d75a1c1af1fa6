"""Leaves out the other orders where a pilot run shows that many watched ones hardly feel them.

An order draws the same random numbers with and without the others, so the pilot compares paired samples.
"""

from dataclasses import replace
from math import ceil, inf, sqrt

import numpy as np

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


def without_negligible(setup: Setup, replications: int, progress: Progress | None = None) -> Setup:
    """The watched orders alone, or else without arrivals, if that moves no date by more than its error."""
    scenario = setup.scenario
    pilot = range(min(max(ceil(_SAMPLES / len(scenario.watch)), _FEWEST_REPLICATIONS), replications // 4))
    candidates = [alone(scenario)]
    if len(candidates[0].state.orders) < len(scenario.state.orders):
        candidates.append(without_arrivals(scenario))
    for reduced in map(set_up, candidates):
        times = np.minimum(_finishes(reduced, pilot, progress), scenario.horizon)
        others = len(setup.orders) - len(reduced.orders) + arrival_rate(scenario) * times.max(axis=1).mean()
        if others * replications < AFFORDABLE_ORDERS:
            break
        until = (1 + 2 * _LARGE) * float(np.quantile(times, _LEVEL))
        among = _finishes(busier(setup, until), pilot, progress)
        if _agree(setup, times, among, min(until, scenario.horizon), replications):
            return reduced
    return setup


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


def _finishes(setup: Setup, pilot: range, progress: Progress | None) -> Floats:
    times = replicate(setup, pilot, progress=progress and (lambda _: progress(0))).completions
    return np.where(times == -inf, inf, times)


def _agree(setup: Setup, reduced: Floats, among: Floats, until: float, replications: int) -> bool:
    """Whether the others shift, on balance, fewer samples than the standard error of a median's level.

    Nor may they hold up any one order nearly always, as they would one of a few at a bottleneck.
    """
    serials = {name: serial for serial, name in enumerate(setup.orders)}
    releases = setup.opening.orders["released_at"][[serials[name] for name in setup.scenario.watch]].clip(0)
    reduced, among = np.minimum(reduced, until), np.minimum(among, until)
    shifts = (among - reduced) / np.maximum(reduced - releases, 1)
    balance = np.sign(shifts)[abs(shifts) > _NEGLIGIBLE].sum() / shifts.size
    return bool(abs(balance) <= 0.5 / sqrt(replications) and (shifts > _LARGE).mean(axis=0).max() <= 0.5)
