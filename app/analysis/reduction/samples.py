"""Samples of orders' completion times, by the cheapest method that is as good as simulating everything.

1. The orders that cannot affect it are left out, which is exact.
2. If many remain, its copies are run as probes among them, under more demand than is expected. If that moves
   its distribution by less than Monte Carlo error, it is simulated alone.
3. Otherwise the copies share as few futures of the others as keep the precision.
4. Where that saves little, or probes would be biased, each sample gets a future of its own.

For several watched orders, a pilot run takes the place of 2 and 3.
The choice depends on the scenario and its seed alone, never on the clock or on earlier quotes.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ceil, inf
from typing import Literal, NamedTuple

import numpy as np

from app.analysis.reduction.contention import alone, without_bystanders
from app.analysis.reduction.pilot import AFFORDABLE_ORDERS, arrival_rate, without_negligible
from app.analysis.reduction.screening import MOST_COPIES, is_unaffected, without_unread_terms
from app.core.compilation import Floats, Rows
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.model import Model
from app.simulation import Kernel, Scenario, Setup, replicate, set_up
from app.simulation.copies import with_copies

SimulationMethod = Literal["auto", "exact", "fast"]

_FEWEST_REPLICATIONS = 100
_FEWEST_COPIES = 6
_FIRST_FUTURES, _MOST_ROUNDS = 10, 4
_OTHERS_PER_TASK = 50
"""A probe lets about one order too many overtake it at each task. By Little's law, this keeps that to 4%."""
_TRACED_SAMPLES = 200


class Sampling(NamedTuple):
    replications: int
    method: SimulationMethod = "auto"
    level: float = 0.9
    """The highest quantile that must be right."""

    def may_approximate(self, model: Model) -> bool:
        is_allowed = self.method == "fast" or (self.method == "auto" and bool(model.capacities))
        return is_allowed and self.replications >= _FEWEST_REPLICATIONS


@dataclass(frozen=True)
class Samples:
    setup: Setup
    completions: Floats
    """By sample and watched order, as from `replicate`."""
    approximate: bool = False

    @property
    def is_unaffected(self) -> bool:
        """The other orders were found not to matter."""
        return self.approximate and not self.setup.opening.copies and _is_alone(self.setup.scenario)

    @property
    def traceable(self) -> int:
        """So many of the first samples can be traced at little cost."""
        copies, count = self.setup.opening.copies, len(self.completions)
        return min(ceil(_TRACED_SAMPLES / copies) * copies, count) if copies else count

    @property
    def serial(self) -> int:
        """That of the first watched order, or of its first copy."""
        return self.setup.orders.index(next(iter(self.setup.scenario.watch)))

    def stays(self, samples: list[int]) -> list[Rows]:
        """The stays of the first watched order in each of these samples."""
        copies, first = self.setup.opening.copies or 1, self.serial
        found = {}
        for replication in {sample // copies for sample in samples}:
            stays = self._kernel.trace(replication).stays
            for sample in samples:
                if sample // copies == replication:
                    found[sample] = stays[stays["order"] == first + sample % copies]
        return [found[sample] for sample in samples]

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.setup, tracing=True)


def sample_completions(scenario: Scenario, sampling: Sampling, progress: Progress | None = None) -> Samples:
    """Samples the watched orders' completion times."""
    replications, method, level = sampling

    def replicated(setup: Setup) -> Samples:
        return Samples(setup, replicate(setup, range(replications), progress=progress).completions)

    if method == "exact":
        return replicated(set_up(scenario))
    scenario = without_bystanders(scenario)
    if not sampling.may_approximate(scenario.model) or not scenario.watch or _is_alone(scenario):
        return replicated(set_up(scenario))
    if len(scenario.watch) > 1 or scenario.probes:
        reduced = without_negligible(whole := set_up(scenario), replications, progress)
        return replace(replicated(reduced), approximate=reduced is not whole)
    (name,) = scenario.watch
    scenario = without_unread_terms(scenario)
    own, setup = set_up(alone(scenario)), cache(lambda: set_up(scenario))
    unhindered = replicate(own, range(replications), progress=progress)
    times, known = unhindered.completions[:, 0], len(scenario.state.orders)
    others = known - 1 + arrival_rate(scenario) * np.minimum(times, scenario.horizon).mean()
    if others * replications < AFFORDABLE_ORDERS or _awaits_uncertain_receipt(own, name):
        return replicated(setup())
    if is_unaffected(scenario, setup, times, max(level, 0.9), progress):
        return Samples(own, unhindered.completions, approximate=True)
    if others < _OTHERS_PER_TASK * unhindered.totals["tasks"].mean():
        return replicated(setup())
    return _in_shared_futures(setup(), name, times, max(level, 0.95), progress) or replicated(setup())


def _is_alone(scenario: Scenario) -> bool:
    return len(scenario.state.orders) == len(scenario.watch) and not arrival_rate(scenario)


def _awaits_uncertain_receipt(setup: Setup, name: str) -> bool:
    """A copy would draw its own date for the goods, and miss the queue of all who waited for them."""
    serial, bounds = setup.orders.index(name), setup.tables.shortage_bounds
    return (
        len(bounds) > 0 and setup.tables.shortages["receipt_count"][bounds[serial] : bounds[serial + 1]].any()
    )


def _in_shared_futures(
    setup: Setup, name: str, unhindered: Floats, level: float, progress: Progress | None
) -> Samples | None:
    """Takes so many futures that they add no more variance than the samples have. None if that is too many.

    The slowest copy would keep a future going for long. So arrivals end well after the quantile at `level`,
    which cannot change anything before then.
    """
    count = len(unhindered)
    futures = max(_FIRST_FUTURES, ceil(count / MOST_COPIES))
    until = 1.5 * float(quantiles_of(unhindered, [level])[0])
    for _ in range(_MOST_ROUNDS):
        if (copies := ceil(count / futures)) < _FEWEST_COPIES:
            break
        opening = setup.opening._replace(arrivals_until=min(until, setup.opening.arrivals_until))
        shared = with_copies(replace(setup, opening=opening), name, copies)
        times = replicate(shared, range(ceil(count / copies)), progress=progress).completions
        reach = float(quantiles_of(times.ravel(), [level])[0])
        needed = count * max(_intraclass_correlation(times, each) for each in (0.5, 0.9))
        if needed <= futures and (reach <= until or until == inf):
            return Samples(shared, times.reshape(-1, 1)[:count], approximate=True)
        futures, until = max(futures, ceil(1.25 * needed)), max(until, 1.5 * reach)
    return None


def _intraclass_correlation(times: Floats, level: float) -> float:
    """For being done by the quantile at `level`: the share of the variance that lies between the rows."""
    is_done, copies = times <= quantiles_of(times.ravel(), [level])[0], times.shape[1]
    if not (variance := is_done.var()):
        return 0
    return float((is_done.mean(axis=1).var(ddof=1) / variance * copies - 1) / (copies - 1))
