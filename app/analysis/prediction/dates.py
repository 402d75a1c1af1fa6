"""The one route from a scenario to dates. Quotes, risks, forecasts, plans and backtests all take it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from app.analysis.prediction.blend import Blend, blend_of
from app.analysis.prediction.days import as_logged, nearest_midnights
from app.analysis.prediction.recalibration import recalibration_of
from app.analysis.sampling.alternatives import sample_alternatives
from app.analysis.sampling.contention import alone, with_only
from app.analysis.sampling.samples import Samples, Sampling, sample_completions
from app.core.compilation import Floats
from app.core.progress import Progress
from app.process.graph import Delay
from app.process.profit import seconds_after
from app.process.state import State
from app.process.stock.allocation import allocate
from app.process.stock.shortages import cover_times, shortages_of
from app.simulation import Scenario


@dataclass(frozen=True)
class Prediction:
    """Arrays have a column for each watched order, of sorted samples in seconds from the state.

    An order that is never done has `inf`. If the model promises days, each time is the start of one.
    """

    times: Floats
    simulated: Floats
    """Before the predictor and any calibration."""
    lost: Floats
    """For each order, the share of samples in which its customer gave up."""
    samples: Samples
    """The simulation itself, which can be traced."""
    doubts: tuple[str, ...]
    """Why the dates may be wrong, beyond the model's own doubts."""
    warnings: tuple[str, ...]

    def all_warnings(self, scenario: Scenario) -> tuple[str, ...]:
        """With those of the scenario's model and state. Doubts come first."""
        doubts = (*scenario.model.doubts, *self.doubts)
        return tuple(dict.fromkeys((*doubts, *scenario.state.warnings, *self.warnings)))


def predict(scenario: Scenario, sampling: Sampling, progress: Progress | None = None) -> Prediction:
    """Predicts when the scenario's watched orders will be done."""
    asked, scenario = scenario.watch, as_simulated(scenario)

    # 1. Simulate the orders among all others.
    samples = _sample(scenario, sampling, progress)
    simulated = _sorted(samples, scenario)

    # 2. What was learned from the log holds for the process as it usually runs, so simulate that too.
    blend = blend_of(scenario.state)
    usual_scenario = _usual(scenario, blend, samples.is_unaffected)
    usual = _sorted(_sample(usual_scenario, sampling), scenario) if usual_scenario else simulated

    # 3. Mix it with the direct model and recent history.
    times = blend.mixed(scenario, usual) if blend else usual

    # 4. Correct it by the errors that the last steps have lately made.
    recalibration = recalibration_of(scenario, blend)
    times = recalibration.applied(scenario, times)

    # 5. Move it as far as the scenario's changes, commits, plan and stock move the simulation.
    times = _moved(scenario, times, usual, simulated) if usual_scenario else times

    # 6. Nothing is delivered before it may be, or before its goods have come.
    times = _feasible(scenario, times, simulated, samples.completions) if times is not simulated else times

    def for_all(values: Floats, if_dormant: float) -> Floats:
        if len(scenario.watch) == len(asked):
            return values
        filled = np.full((*values.shape[:-1], len(asked)), if_dormant)
        filled[..., np.isin(list(asked), list(scenario.watch))] = values
        return filled

    lost = (samples.completions == -inf).mean(axis=0)
    return Prediction(
        *(for_all(times, inf), for_all(simulated, inf), for_all(lost, 0), samples),
        doubts=recalibration.doubts,
        warnings=() if blend else tuple(_warnings(scenario.state)),
    )


def as_simulated(scenario: Scenario) -> Scenario:
    """Terms that an order leaves out are drawn. A dormant order is never done, unless it is quoted."""
    scenario, state = replace(scenario, draws_terms=True), scenario.state
    if not (dormant := state.dormant.difference(scenario.quoted_orders)):
        return scenario
    scenario = with_only(scenario, {entry.order.id for entry in state.orders} - dormant)
    return replace(scenario, watch=[name for name in scenario.watch if name not in dormant])


def _sample(scenario: Scenario, sampling: Sampling, progress: Progress | None = None) -> Samples:
    return (sample_alternatives if scenario.probes else sample_completions)(scenario, sampling, progress)


def _sorted(samples: Samples, scenario: Scenario) -> Floats:
    times = np.where(samples.completions == -inf, inf, samples.completions)
    return np.sort(as_logged(times, scenario.model, scenario.state), axis=0)


def _usual(scenario: Scenario, blend: Blend | None, is_unaffected: bool) -> Scenario | None:
    """The scenario without what no correction knows of. None if it is that already, or has no correction."""
    if not scenario.watch or not (blend or scenario.model.calibration):
        return None
    state, has_stock = scenario.state, _bears_on_stock(scenario)
    state = replace(state, stock=None) if has_stock else state
    if blend is None:
        return replace(scenario, state=state) if has_stock else None
    added, is_usual_model = blend.history.added, scenario.model is blend.model
    is_usual_model &= not (scenario.later_models or state.agents)
    is_crowded = bool(added) and not (len(added) == 1 and added.issubset(scenario.watch))
    if is_usual_model and not (scenario.plan or is_crowded or has_stock):
        return None
    # An added order is no part of the usual load, so one that is asked about holds up no other.
    probes = {*scenario.probes, *added.intersection(scenario.watch)}
    orders = tuple(entry for entry in state.orders if entry.order.id not in added or entry.order.id in probes)
    state = replace(state, orders=orders, agents=())
    usual = replace(scenario, model=blend.model, state=state, later_models={}, plan={}, probes=probes)
    # Where the others do not matter, nor do fewer of them, with the same agents and no plan.
    return alone(usual) if is_unaffected and is_usual_model and not scenario.plan else usual


def _bears_on_stock(scenario: Scenario) -> bool:
    shares = allocate(scenario.model, scenario.state, scenario.probes, of=scenario.watch).shares
    skips_waits = any(isinstance(node, Delay) and node.stock_share for node in scenario.model.nodes)
    return any(share.is_short or skips_waits for name in scenario.watch for share in shares.get(name, ()))


def _moved(scenario: Scenario, times: Floats, usual: Floats, changed: Floats) -> Floats:
    """A delay is added. A gain is taken in proportion, so that no time left becomes negative."""
    begins = scenario.begins
    times, usual, changed = times - begins, usual - begins, changed - begins
    with np.errstate(invalid="ignore", divide="ignore"):
        moved = np.where(changed >= usual, times + (changed - usual), times * (changed / usual))
    is_comparable = (usual < inf) & (changed < inf) & ((changed >= usual) | (changed > 0))
    return begins + np.where(is_comparable, moved, changed)


def _feasible(scenario: Scenario, times: Floats, simulated: Floats, completions: Floats) -> Floats:
    model, state = scenario.model, scenario.state
    orders = [entry.order for entry in scenario.watched]
    earliest = np.array([seconds_after(state.as_of, order.earliest_at, -inf) for order in orders])
    times = np.maximum(times, np.minimum(earliest, simulated))
    if model.promises_days:
        times = nearest_midnights(times, state.as_of.timestamp(), state.timezone)
    times = np.sort(times, axis=0)

    shares = allocate(model, state, scenario.probes, of=scenario.watch).shares
    if short := [n for n, order in enumerate(orders) if any(s.is_short for s in shares.get(order.id, ()))]:
        shortages = shortages_of(state, [(orders[n], shares[orders[n].id]) for n in short])
        covered, own = cover_times(shortages, scenario.seed, len(times)), abs(completions[:, short])
        with np.errstate(invalid="ignore"):
            least_rest = np.nan_to_num(own - covered, nan=0, posinf=inf).min(axis=0).clip(min=0)
        # The order may take a route that needs no stock, so the floor is never above the simulation.
        floor = np.minimum(
            as_logged(np.sort(covered, axis=0) + least_rest, model, state), simulated[:, short]
        )
        times[:, short] = np.maximum(times[:, short], floor)
    return times


def _warnings(state: State) -> Iterator[str]:
    if state.history and state.history.model.predictor:
        yield (
            "The model was edited after its predictor was learned, so its dates come from the simulation "
            "alone. A discovery with keep_structure learns a new one."
        )
