"""Splits an order's expected lead time by step and by cause, along the critical path of its replications."""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from app.analysis.sampling.samples import Samples
from app.core.compilation import NONE, Floats, Rows
from app.core.fields import DAY, HOUR, MINUTE, Document
from app.process.timetable import ALWAYS, working_times
from app.simulation import Setup
from app.simulation.tables import SHORT, TASK

_TRACED_SHARE, _FEWEST_TRACED, _MOST_TRACED = 0.025, 16, 100
"""A trace is dear, and one from each stratum of the completion times is enough to split a mean."""
_MOSTLY_WORK = 0.75
_WORTH_SAYING = 0.1


class TimeParts(Document):
    work_seconds: float
    queue_seconds: float
    """Waiting while the agent is on shift."""
    off_shift_seconds: float
    """Nights, weekends and holidays, before the work or in the middle of it."""
    outside_seconds: float
    """A delay in the model, such as a carrier's, or the wait for the order's `earliest_at`."""
    stock_seconds: float


_PARTS = tuple(TimeParts.model_fields)
_WORK, _QUEUE, _OFF_SHIFT, _OUTSIDE, _STOCK = range(len(_PARTS))


class StepTime(TimeParts):
    step: str | None
    """The node's id. Null for time at no step, such as that before the order's `earliest_at`."""
    name: str
    seconds: float
    """The sum of its parts."""


class AttributeEffect(Document):
    attribute: str
    value: str | None
    seconds: float
    """How much later the order is expected than a typical one, on this account. Negative if sooner."""


class Breakdown(TimeParts):
    """The five parts and `elapsed_seconds` add up to the mean lead time, and are a bound where that is."""

    elapsed_seconds: float
    """What has passed of an open order's lead time."""
    steps: tuple[StepTime, ...]
    """The time to come, in the order in which the steps are reached."""
    correction_seconds: float
    """How much of the parts is not simulated, but learned from past errors. It is spread over them."""
    attributes: tuple[AttributeEffect, ...] = ()
    """Those that moved the date most."""
    sentence: str


def breakdown_of(
    samples: Samples,
    predicted: Floats,
    *,
    mean: float,
    age: float,
    attributes: Sequence[AttributeEffect] = (),
) -> Breakdown:
    """Explains the `mean` lead time that is reported for an order whose lead time began `age` seconds ago.

    A few of its `samples` are run again with a trace: one from each stratum, so that they stand for all.
    `predicted` are its sorted completion times.
    """
    setup, serial, elapsed = samples.setup, samples.serial, min(max(age, 0), mean)
    begin = max(float(setup.opening.orders["released_at"][serial]), 0)
    ends = np.minimum(samples.completions[:, 0], setup.scenario.horizon)
    count = min(len(ends), int(np.clip(_TRACED_SHARE * len(ends), _FEWEST_TRACED, _MOST_TRACED)))
    strata = np.array_split(np.argsort(ends[: samples.traceable], kind="stable"), count)
    typical = [int(stratum[np.abs(ends[stratum] - ends[stratum].mean()).argmin()]) for stratum in strata]
    paths = [_critical_path(stays, begin) for stays in samples.stays(typical)]
    weights = np.repeat([len(stratum) / samples.traceable for stratum in strata], list(map(len, paths)))
    path = np.concatenate(paths)
    parts = np.zeros((len(setup.nodes) + 1, len(_PARTS)))
    np.add.at(parts, path["node"], _causes(setup, path) * weights[:, None])
    simulated = max(float(ends.mean()) - begin, 0)
    if setup.opening.orders["earliest_at"][serial] > begin:
        parts[-1, _OUTSIDE] = max(simulated - parts.sum(), 0)
    # The goods come when they come, however the model errs about the rest.
    for_goods = parts * (np.arange(len(_PARTS)) == _STOCK) * (parts[:, _STOCK].sum() <= mean - elapsed)
    parts = for_goods + _adding_up_to(mean - elapsed - for_goods.sum(), parts - for_goods)
    reached = np.full(len(parts), inf)
    np.minimum.at(reached, path["node"], path["since"])
    rows = [row for row in np.argsort(reached, kind="stable").tolist() if parts[row].any()]
    steps = tuple(_step(setup, row, parts[row]) for row in rows)
    never_covered = parts[:, _STOCK].any() and np.isinf(samples.completions[:, 0]).all()
    if never_covered:
        sentence = "It has no date: it waits for stock."
    elif predicted[-1] == inf:
        sentence = _unfinished(predicted - begin, elapsed)
    else:
        sentence = _sentence(steps, elapsed, attributes)
    return Breakdown(
        **dict(zip(_PARTS, parts.sum(axis=0).tolist(), strict=True)),
        elapsed_seconds=elapsed,
        steps=steps,
        correction_seconds=round(mean - elapsed - simulated, 3),
        attributes=tuple(attributes),
        sentence=sentence,
    )


def _critical_path(stays: Rows, begin: float) -> Rows:
    """The chain of stays that leads back from the order's end to `begin`, each cut to its part in it."""
    since, ended = stays["since"].tolist(), stays["ended_at"].tolist()
    chosen, until, now = [], [], max(ended, default=begin)
    earlier = sorted(range(len(stays)), key=ended.__getitem__)
    while now > begin:
        # The stay that ended last; failing that, one that a timer branched off from.
        spanning = []
        while earlier and (ended[earlier[-1]] > now or since[earlier[-1]] >= now):
            if since[last := earlier.pop()] < now:
                spanning.append(last)
        if not (earlier or spanning):
            break
        index = max(spanning) if spanning and not (earlier and ended[earlier[-1]] == now) else earlier[-1]
        chosen.append(index)
        until.append(max(min(ended[index], now), begin))
        now = since[index]
        earlier += reversed(spanning)
    path = stays[chosen]
    path["since"], path["ended_at"] = path["since"].clip(min=begin), until
    path["started_at"] = path["started_at"].clip(path["since"], path["ended_at"])
    return path


def _causes(setup: Setup, path: Rows) -> Floats:
    """For each stay, its seconds by part."""
    tables = setup.tables
    since, started, ended = (np.ascontiguousarray(path[name]) for name in ("since", "started_at", "ended_at"))
    is_task = tables.nodes["kind"][path["node"]] == TASK
    phases = np.searchsorted(tables.phases["until"], started, side="right")
    agents = np.where(path["agent"] == NONE, NONE, phases * len(setup.agents) + path["agent"])

    def on_shift(calendar: str, starts: Floats, ends: Floats) -> Floats:
        calendars = np.append(tables.agents[calendar], ALWAYS)[agents]
        return np.where(is_task, working_times(tables.spans, tables.bounds, calendars, starts, ends), 0)

    causes = np.zeros((len(path), len(_PARTS)))
    causes[:, _QUEUE] = on_shift("calendar", since, started)
    causes[:, _WORK] = on_shift("work_calendar", started, ended)
    rest = (ended - since - causes.sum(axis=1)).round(6).clip(min=0)
    causes[:, _OFF_SHIFT], causes[:, _OUTSIDE] = rest * is_task, rest * ~is_task
    is_short = path["outcome"] == SHORT
    causes[is_short] = 0
    causes[is_short, _STOCK] = (ended - since)[is_short]
    return causes


def _adding_up_to(total: float, parts: Floats) -> Floats:
    """The waits take the difference if they can, since a log shows work better than what holds it up."""
    work, whole = parts[:, _WORK].sum(), parts.sum()
    if not whole:
        parts[-1, _OUTSIDE] = total
    elif work < min(total, _MOSTLY_WORK * whole):
        parts[:, _WORK + 1 :] *= (total - work) / (whole - work)
    else:
        parts *= total / whole
    return parts


def _step(setup: Setup, row: int, parts: Floats) -> StepTime:
    node = setup.scenario.model.node[setup.nodes[row]] if row < len(setup.nodes) else None
    return StepTime(
        **dict(zip(_PARTS, parts.tolist(), strict=True)),
        step=node.id if node else None,
        name=node.name or node.id if node else "delivery",
        seconds=float(parts.sum()),
    )


def in_words(seconds: float) -> str:
    for unit, length, least in (("day", DAY, 2), ("hour", HOUR, 1), ("minute", MINUTE, 1), ("second", 1, 0)):
        if seconds >= least * length * 0.999:
            figure = round(seconds / length, 1 if length > MINUTE and seconds < 10 * length else 0)
            return f"{figure:g} {unit}{'' if figure == 1 else 's'}"
    raise ValueError("a duration is not negative")


def _sentence(steps: Sequence[StepTime], elapsed: float, attributes: Sequence[AttributeEffect]) -> str:
    total = sum(step.seconds for step in steps)
    if total < 1:
        return "It needs no more time."
    *others, last = [words for _, words in sorted(_reasons(steps, total), reverse=True)[:3]]
    reasons = f"{', '.join(others)} and {last}" if others else last
    sentence = f"It should take about {in_words(total)}{' more' if elapsed else ''}, with {reasons}"
    for effect in attributes[:1]:
        if abs(effect.seconds) >= _WORTH_SAYING * total:
            what = f"its {effect.attribute}" + (f" ({effect.value})" if effect.value else "")
            how = "slower" if effect.seconds > 0 else "quicker"
            sentence += f"; {what} makes it about {in_words(abs(effect.seconds))} {how} than usual"
    return f"{sentence}."


def _unfinished(times_left: Floats, elapsed: float) -> str:
    """The mean then tells only where the simulation stopped."""
    median, never = times_left[len(times_left) // 2], (times_left == inf).mean()
    if median == inf:
        return "No time can be given, since as things stand it will most likely not be done."
    chance = "a slight chance" if never < 0.01 else f"a chance of {never:.0%}"
    return (
        f"It should take about {in_words(max(median, 0))}{' more' if elapsed else ''}, "
        f"but there is {chance} that as things stand it will not be done."
    )


def _reasons(steps: Sequence[StepTime], total: float) -> Iterator[tuple[float, str]]:
    """Each part that matters, and where most of it is spent. With five parts, one always matters."""
    phrases = (
        ("of work", " on {}"),
        ("waiting its turn", " at {}"),
        ("outside working hours", ""),
        ("waiting on others", " ({})"),
        ("waiting for stock", ""),
    )
    for part, (phrase, where) in zip(_PARTS, phrases, strict=True):
        seconds = [getattr(step, part) for step in steps]
        if sum(seconds) >= _WORTH_SAYING * total:
            step = steps[int(np.argmax(seconds))]
            if max(seconds) >= _MOSTLY_WORK * sum(seconds):
                phrase = phrase + where.format(step.name) if step.step else "waiting for the delivery date"
            yield sum(seconds), f"{in_words(sum(seconds))} {phrase}"
