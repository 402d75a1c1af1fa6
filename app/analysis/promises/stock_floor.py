"""Keeps corrections, which know no stock, from scaling a wait for goods or promising before they come."""

from dataclasses import replace
from math import inf

import numpy as np

from app.analysis.promises.days import as_logged
from app.core.compilation import Floats
from app.process.graph import Delay
from app.process.stock.allocation import allocate
from app.process.stock.shortages import cover_times, shortages_of
from app.simulation import Scenario


def without_stock(scenario: Scenario) -> Scenario | None:
    """None if stock has no direct bearing on any watched order."""
    shares = allocate(scenario.model, scenario.state, scenario.probes, of=scenario.watch).shares
    own = [share for name in scenario.watch for share in shares.get(name, ())]
    skips_waits = any(isinstance(node, Delay) and node.stock_share for node in scenario.model.nodes)
    if any(share.is_short or skips_waits for share in own):
        return replace(scenario, state=replace(scenario.state, stock=None))
    return None


def not_before_goods(times: Floats, scenario: Scenario, completions: Floats) -> Floats:
    """Raises sorted `times` to when the goods come, plus the least that the simulation took from there."""
    model, state = scenario.model, scenario.state
    shares = allocate(model, state, scenario.probes, of=scenario.watch).shares
    short = [n for n, name in enumerate(scenario.watch) if any(s.is_short for s in shares.get(name, ()))]
    if not short:
        return times
    orders, watch = {entry.order.id: entry.order for entry in state.orders}, list(scenario.watch)
    shortages = shortages_of(state, [(orders[watch[n]], shares[watch[n]]) for n in short])
    covered, simulated = cover_times(shortages, scenario.seed, len(times)), completions[:, short]
    with np.errstate(invalid="ignore"):
        rest = np.nan_to_num(simulated - covered, nan=0, posinf=inf).min(axis=0).clip(min=0)
    # The order may take a route that needs no stock, so the floor is never above the simulation.
    floor = np.minimum(np.sort(covered, axis=0) + rest, np.sort(simulated, axis=0))
    raised = times.copy()
    raised[:, short] = np.maximum(times[:, short], as_logged(floor, model, state))
    return raised
