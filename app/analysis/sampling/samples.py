"""Samples of orders' completion times, by the cheapest method that is as good as simulating everything.

1. The orders that cannot affect them are left out, which is exact.
2. If many remain, but a screening finds that they move no date beyond Monte Carlo error, so are those.
3. Otherwise copies of a single order share as few futures of the others as keep the precision.
4. Where that saves little, or would be biased, each sample gets a future of its own.

The choice depends on the scenario and its seed alone, never on the clock or on earlier quotes.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ceil, inf
from typing import Literal, NamedTuple

import numpy as np

from app.analysis.sampling.contention import alone, without_arrivals, without_bystanders
from app.analysis.sampling.screening import (
    MOST_COPIES,
    is_single,
    is_unaffected,
    pilot_size,
    without_unread_terms,
)
from app.core.compilation import Floats, Rows
from app.core.fields import Document
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.model import Model
from app.simulation import Kernel, Scenario, Setup, replicate, set_up
from app.simulation.copies import with_copies
from app.simulation.montecarlo import Replications

SimulationMethod = Literal["auto", "exact", "fast"]

_FEWEST_REPLICATIONS = 100
"""With fewer, or with so few other orders as follow, a pilot run would cost about what it could save."""
_AFFORDABLE_ORDERS = 50_000  # other orders times replications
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
    own_runs: int = 1
    """Of orders that are alternatives, so many kinds are simulated exactly. More than that run as probes."""

    def may_approximate(self, model: Model) -> bool:
        is_allowed = self.method == "fast" or (self.method == "auto" and bool(model.capacities))
        return is_allowed and self.replications >= _FEWEST_REPLICATIONS


class Probing(Document):
    """How far the dates of a batch may lie from those of single quotes, beyond Monte Carlo error."""

    probes: int
    """So many new orders were simulated. Each of the others took the dates of one like it."""
    sharing_error: float
    """How far such dates lay from an order's own in a pilot run, at worst, as a share of its lead time."""
    anchors: int
    """So many probes were also simulated exactly, to correct the others. Zero if none waits in a queue."""
    correction: float
    """The largest such correction of an anchor's lead time at the highest level asked for, as a share of it.
    It is right for the anchor, and for other orders as far as they meet the same queues."""


@dataclass(frozen=True)
class Samples:
    setup: Setup
    completions: Floats
    """By sample and watched order, as from `replicate`."""
    approximated: frozenset[str] = frozenset()
    """The orders for which the others were simulated in fewer replications, or as if they held up nobody."""
    probing: Probing | None = None

    @property
    def approximate(self) -> bool:
        return bool(self.approximated)

    @property
    def is_unaffected(self) -> bool:
        """The other orders were found not to matter."""
        return (
            self.approximate
            and not self.setup.opening.copies
            and _is_alone(self.setup.scenario)
            and self.completions.shape[1] == len(self.setup.scenario.watch)
            and not self.probing
        )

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
    replications = sampling.replications
    scenario = scenario if sampling.method == "exact" else without_bystanders(scenario)
    setup, pilot = screened(scenario, sampling, progress)
    approximated = frozenset(scenario.watch if pilot and setup is pilot.setup else ())
    if pilot and is_single(scenario):
        if approximated:
            return Samples(setup, pilot.runs.completions, approximated)
        if scenario.takes_probes and pilot.others >= _OTHERS_PER_TASK * pilot.runs.totals["tasks"].mean():
            times, level = pilot.runs.completions[:, 0], max(sampling.level, 0.95)
            if shared := _in_shared_futures(setup, scenario.watched[0].order.id, times, level, progress):
                return shared
    return Samples(setup, replicate(setup, range(replications), progress=progress).completions, approximated)


class Pilot(NamedTuple):
    """The watched orders without the others."""

    setup: Setup
    runs: Replications
    others: float
    """How many orders that leaves out of each replication."""


def screened(scenario: Scenario, sampling: Sampling, progress: Progress | None) -> tuple[Setup, Pilot | None]:
    """The setup to simulate: the pilot's if the others do not matter. No pilot if nothing may be saved."""
    if not sampling.may_approximate(scenario.model) or not scenario.watch or _is_alone(scenario):
        return set_up(scenario), None
    single, replications = is_single(scenario), sampling.replications
    scenario = without_unread_terms(scenario) if single else scenario
    whole, candidates = cache(lambda: set_up(scenario)), [alone(scenario)]
    if not single and len(scenario.watch) < len(scenario.state.orders):
        candidates.append(without_arrivals(scenario))
    for reduced in map(set_up, candidates):
        runs = replicate(reduced, range(pilot_size(scenario, replications)), progress=progress)
        duration = np.minimum(runs.completions, scenario.horizon).max(axis=1).mean()
        others = len(scenario.state.orders) - len(reduced.orders) + _arrival_rate(scenario) * duration
        if others * replications < _AFFORDABLE_ORDERS or (single and _awaits_uncertain_receipt(reduced)):
            return whole(), None
        if is_unaffected(scenario, whole, runs.completions, replications, max(sampling.level, 0.9), progress):
            return reduced, Pilot(reduced, runs, others)
    return whole(), Pilot(reduced, runs, others)


def _arrival_rate(scenario: Scenario) -> float:
    if scenario.arrivals_until is not None and scenario.arrivals_until < 0:
        return 0
    streams = (model.arrivals for model in (scenario.model, *scenario.later_models.values()))
    return max((each.demand_factor / each.interarrival.mean for each in streams if each), default=0)


def _is_alone(scenario: Scenario) -> bool:
    return len(scenario.state.orders) == len(scenario.watch) and not _arrival_rate(scenario)


def _awaits_uncertain_receipt(setup: Setup) -> bool:
    """A copy would draw its own date for the goods, and miss the queue of all who waited for them."""
    serial, bounds = setup.orders.index(setup.scenario.watched[0].order.id), setup.tables.shortage_bounds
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
            return Samples(shared, times.reshape(-1, 1)[:count], frozenset([name]))
        futures, until = max(futures, ceil(1.25 * needed)), max(until, 1.5 * reach)
    return None


def _intraclass_correlation(times: Floats, level: float) -> float:
    """For being done by the quantile at `level`: the share of the variance that lies between the rows."""
    is_done, copies = times <= quantiles_of(times.ravel(), [level])[0], times.shape[1]
    if not (variance := is_done.var()):
        return 0
    return float((is_done.mean(axis=1).var(ddof=1) / variance * copies - 1) / (copies - 1))
