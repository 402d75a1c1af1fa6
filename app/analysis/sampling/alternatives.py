"""Samples the dates of new orders that are alternatives: each as if it were the only one.

Orders that the model cannot tell apart share their samples, and a few kinds are each simulated exactly. More
kinds run as probes, which wait their turn but hold up nobody:

1. A pilot run gives all the same random numbers. Orders whose dates then agree share one probe.
2. The probes run through all replications.
3. Orders that should stay behind a probe can overtake it. A few anchors are therefore also simulated
   exactly, on the same random numbers, and correct the probes that wait about as long.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from app.analysis.sampling.contention import alone, without_bystanders
from app.analysis.sampling.samples import Probing, Samples, Sampling, sample_completions, screened
from app.core.compilation import Floats, Ints
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.statistics import quantiles_of
from app.process.features import features_of
from app.process.orders import Order
from app.process.profit import seconds_after
from app.process.stock.allocation import quantities
from app.simulation import Scenario, replicate, set_up
from app.simulation.profiles import Profiler

_PILOT = range(50)
"""It pays only where it is a small part of all replications, and many probes may be merged."""
_WORTH_A_PILOT = 400  # replications
_WORTH_SHARING = 30  # probes
_WORTH_SCREENING = 250  # other orders
_NEIGHBOURS = 200
_STANDARD_ERRORS = 1.2  # in interquartile ranges over the root of the replications: a median's is about one
_NEGLIGIBLE = 0.02  # of the lead time
_MOST_ANCHORS = 3
"""Each costs an exact run. Uncorrected, a probe is 10 to 25% too late in a busy line of single agents."""


def sample_alternatives(scenario: Scenario, sampling: Sampling, progress: Progress | None = None) -> Samples:
    """Samples the watched orders, of which the scenario's probes are alternatives that affect no other."""
    kinds, firsts = _kinds(scenario, set(scenario.probes)), dict[_Kind, str]()
    stand_ins = {name: firsts.setdefault(kind, name) for name, kind in kinds.items()}
    distinct, known = list(firsts.values()), [name for name in scenario.watch if name not in kinds]
    if len(distinct) > sampling.own_runs and scenario.takes_probes:
        runs = [_with_only(scenario, distinct)]
    else:
        runs = [replace(_with_only(scenario, [name]), probes=()) for name in distinct]
    runs += [replace(_with_only(scenario, []), watch=known)] if known else []
    families, parts = {name: kind.family for name, kind in kinds.items()}, list[Samples]()
    for done, run in enumerate(runs):
        report = progress_between(progress or ignore_progress, done / len(runs), (done + 1) / len(runs))
        parts.append(
            _probed(run, families, sampling, report)
            if run.probes
            else sample_completions(run, sampling, report)
        )
    columns = {
        name: times
        for run, part in zip(runs, parts, strict=True)
        for name, times in zip(run.watch, part.completions.T, strict=True)
    }
    approximated = frozenset[str]().union(*(part.approximated for part in parts))
    return Samples(
        parts[0].setup,
        np.column_stack([columns[stand_ins.get(name, name)] for name in scenario.watch]),
        frozenset(name for name in scenario.watch if stand_ins.get(name, name) in approximated),
        parts[0].probing,
    )


class _Kind(NamedTuple):
    """All that the simulation reads of an order."""

    family: Hashable
    """What its route, its durations and its goods depend on."""
    turn: Hashable
    """What only its place in the queues depends on."""


def _kinds(scenario: Scenario, new: set[str]) -> dict[str, _Kind]:
    models = [model for _, model in scenario.phases()]
    profiler, rules = Profiler(models), {rule for model in models for rule in model.policy.rules}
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


def _probed(
    run: Scenario, families: Mapping[str, Hashable], sampling: Sampling, progress: Progress
) -> Samples:
    """`run` watches only probes, and only those of one family may share one."""
    shared = dict(_shared(run, families, sampling))
    own = _with_only(run, [name for name in run.watch if name not in shared])
    samples = sample_completions(own, sampling, progress)
    times, corrections = samples.completions, []
    for members in (
        [] if samples.is_unaffected else _by_waiting(own, times, min(sampling.own_runs, _MOST_ANCHORS))
    ):
        anchor = members[len(members) // 2]
        single = replace(_with_only(run, [list(own.watch)[anchor]]), probes=())
        exact = sample_completions(single, sampling).completions[:, 0]
        both = np.column_stack([exact, times[:, anchor]]).clip(max=run.horizon) - single.begins
        right, probed = quantiles_of(both, [sampling.level])[0]
        corrections.append(abs(right - probed) / max(right, 1))
        times[:, members] = _corrected(times[:, members], times[:, anchor], exact)
    columns = {name: column for column, name in enumerate(own.watch)}
    sources, shifts, errors = zip(*(shared.get(name, (name, 0, 0)) for name in run.watch), strict=True)
    completions = np.maximum(times[:, [columns[name] for name in sources]] + shifts, _earliest(run))
    probing = Probing(
        probes=len(columns),
        sharing_error=max(errors),
        anchors=len(corrections),
        correction=max(corrections, default=0),
    )
    return Samples(samples.setup, completions, frozenset(run.watch), probing)


def _with_only(run: Scenario, names: Sequence[str]) -> Scenario:
    others = set(run.probes).difference(names)
    state = replace(run.state, orders=tuple(e for e in run.state.orders if e.order.id not in others))
    return replace(run, state=state, watch=names, probes=names)


def _earliest(run: Scenario) -> Floats:
    dates = [seconds_after(run.state.as_of, entry.order.earliest_at, -inf) for entry in run.watched]
    return np.asarray(np.maximum(dates, run.begins))


def _shared(
    run: Scenario, families: Mapping[str, Hashable], sampling: Sampling
) -> Iterator[tuple[str, tuple[str, float, float]]]:
    """Each order that needs no probe, with whose dates it takes, the seconds to add, and the error."""
    sizes = Counter(families[name] for name in run.watch)
    names = [name for name in run.watch if sizes[families[name]] > 1]
    if len(names) < _WORTH_SHARING or sampling.replications < _WORTH_A_PILOT:
        return
    run = _with_only(run, names)
    dates = np.sort(_pilot(run, sampling).T)
    # The pilot says nothing of how late an order is that it leaves unfinished.
    finished = np.flatnonzero(dates[:, -1] < inf)
    dates, releases = dates[finished], run.begins[finished]
    numbers = {family: number for number, family in enumerate(sizes)}
    family = np.array([numbers[families[names[row]]] for row in finished])
    low, middle, high = quantiles_of(dates.T, [0.25, 0.5, 0.75])
    lead_times = np.maximum(middle - releases, 1)
    slack = np.minimum(
        _STANDARD_ERRORS * (high - low) / sqrt(sampling.replications), _NEGLIGIBLE * lead_times
    )
    left = np.lexsort((dates.mean(axis=1), family))

    def alike(leader: int, rows: Ints) -> tuple[Ints, Floats, Floats]:
        gaps = dates[rows] - dates[leader]
        # The median is zero where most dates are the same, as those of a daily truck are.
        shifts = np.sort(gaps)[:, len(_PILOT) // 2]
        errors = abs(gaps - shifts[:, None]).mean(axis=1)
        agrees = (errors <= slack[rows]) & (family[rows] == family[leader])
        return np.flatnonzero(agrees), shifts[agrees], errors[agrees]

    while len(left):
        near = left[:_NEIGHBOURS]
        # The latest that is like the earliest leads, so that errors fall on both sides.
        leader = near[alike(near[0], near)[0][-1]]
        places, shifts, errors = alike(leader, near)
        for row, shift, error in zip(near[places], shifts, errors, strict=True):
            if row != leader:
                yield names[finished[row]], (names[finished[leader]], shift, error / lead_times[row])
        left = np.delete(left, places)


def _pilot(run: Scenario, sampling: Sampling) -> Floats:
    """Completions in a few replications, with the same random numbers for every probe."""
    run = without_bystanders(run)
    is_large = len(run.state.orders) - len(run.probes) > _WORTH_SCREENING
    setup = screened(run, sampling, None)[0] if is_large else set_up(run)
    orders = setup.opening.orders.copy()
    orders["key"][orders["is_probe"]] = 0
    return replicate(replace(setup, opening=setup.opening._replace(orders=orders)), _PILOT).completions


def _by_waiting(run: Scenario, times: Floats, count: int) -> list[Ints]:
    """The columns of the probes that wait for other orders, in up to `count` classes by how much."""
    among = times[: len(_PILOT)].clip(max=run.horizon)
    unhindered = replicate(set_up(alone(run)), range(len(among))).completions.clip(max=run.horizon)
    shares = abs(among - unhindered).mean(axis=0) / np.maximum(among.mean(axis=0) - run.begins, 1)
    waiting = np.argsort(shares, kind="stable")[(shares <= _NEGLIGIBLE).sum() :]
    if not (len(waiting) and count):
        return []
    limits = np.linspace(shares[waiting[0]], shares[waiting[-1]], count + 1)[1:-1]
    return [members for members in np.split(waiting, shares[waiting].searchsorted(limits)) if len(members)]


def _corrected(times: Floats, probed: Floats, exact: Floats) -> Floats:
    """Quantile mapping: if the anchor's exact 90% date is its probe's 85% date, so is every column's.

    Each thus keeps dates that it can have, as within a shift, and the order of its replications.
    """
    probed, exact, ranks = np.sort(probed), np.sort(exact), np.arange(len(exact))
    first, stop = probed.searchsorted(exact, "left"), probed.searchsorted(exact, "right")
    ranks = np.maximum(np.minimum(ranks, stop - 1), first).clip(max=len(exact) - 1)
    order, result = np.argsort(times, axis=0), np.empty_like(times)
    np.put_along_axis(result, order, np.take_along_axis(times, order[ranks], axis=0), axis=0)
    return result
