"""Replays a training log on a given model, and collects the samples for each task, delay and gateway."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import polars as pl

from app.core.errors import InvalidInput
from app.discovery.capacity.inference import learn_capacity
from app.discovery.capacity.samples import Samples
from app.discovery.estimation.covariates import order_features
from app.discovery.estimation.parameters import worked_events
from app.discovery.mining.transitions import annotated_steps, milestones_of
from app.discovery.resources.setups import without_setups
from app.discovery.resources.waiting import with_idle_times
from app.discovery.resources.workforce import Workforce, learn_workforce, with_agents, workforce_of
from app.discovery.state.replay import Path, Record, Replayer
from app.discovery.training_log import TrainingLog
from app.process.capacity.knowledge import StatedCapacity, TaskCapacity
from app.process.graph import Delay
from app.process.model import Model

_KNOWN_AGENTS = 0.8
_STEP = pl.Schema(
    {
        "order": pl.UInt32(),
        "source": pl.String(),
        "target": pl.String(),
        "event": pl.UInt32(),
        "through": pl.Int64(),
        "enabled": pl.Float64(),
        "start": pl.Float64(),
        "share": pl.Float64(),
    }
)


@dataclass(frozen=True)
class Observation:
    """The samples from a replay. Steps have the columns of `annotated_steps`, and activities are task ids."""

    workforce: Workforce
    keeps_agents: bool
    stand_ins: set[str]
    unknown_activities: list[str]
    """Activities that the model lacks."""
    milestones: dict[str, int]
    """The bits of the steps' `passed`."""
    work: pl.DataFrame
    """The events, with their `work` less the model's setups."""
    steps: pl.DataFrame
    """With the `task` that each leads to, whether it `fits` the model, and whether it `is_delayed` there."""
    choices: pl.DataFrame
    """A step for each choice made; its source is the gateway, and its target that of the edge."""
    delays: pl.DataFrame
    """A step for each delay passed, which is its target."""
    capacities: dict[str, TaskCapacity]


def observe(
    model: Model,
    history: TrainingLog,
    timezone: str,
    keep_agents: bool | None,
    stated: StatedCapacity | None = None,
) -> Observation:
    """Replays `history` on `model`, and returns the samples that refresh and drift detection work on.

    With `keep_agents` None, the model's agents are kept if the events name them, and else learned.
    With `stated`, even if it is empty, capacity is learned too.
    """
    replayer, everything = Replayer(model), history.weighted_events
    activities = everything["activity"].unique().sort()
    unknown_activities = [activity for activity in activities if not replayer.knows(activity)]
    events = everything.filter(~pl.col("activity").is_in(unknown_activities)).with_row_index("event")
    if events.is_empty():
        raise InvalidInput(
            f"no activity of the events, such as {unknown_activities[0]!r}, is the id or name of a task in "
            "the model; name the tasks as the events do"
        )
    paths: dict[Path, str] = {}
    steps = pl.DataFrame(list(_steps(replayer, history, events, paths)), _STEP, orient="row")
    tasks = {number: path.task for path, number in paths.items()}
    events = events.with_columns(activity=steps.drop_nulls("event")["target"].replace_strict(tasks))

    if keep_agents is None:
        named = events["agent"].drop_nulls()
        keep_agents = not len(named) or named.is_in(list(model.agent)).sum() >= _KNOWN_AGENTS * len(named)
    if keep_agents:
        events, stand_ins = _with_own_agents(events, model), set[str]()
        workforce = workforce_of(model, events, history.now, timezone)
    else:
        events, stand_ins = with_agents(events)
        workforce = learn_workforce(
            events, stand_ins, history.now, timezone, model.calendars, dated=history.dated
        )
    events = with_idle_times(events, workforce, history.now)

    steps = steps.join(events.select("event", "idle_until"), on="event", how="left", maintain_order="left")
    is_move = pl.col("target").is_not_null()
    steps = steps.with_columns(ready=pl.when(is_move).then(pl.max_horizontal("enabled", "idle_until")))
    hours = {number: _hours(path, model, workforce) for path, number in paths.items()}
    steps = annotated_steps(steps, hours, events, history, workforce)
    work = worked_events(events, steps, workforce, history.now)
    facts = [(n, path.task, path.fits, bool(path.delays)) for path, n in paths.items()]
    steps = _joined(steps, facts, task=pl.String(), fits=pl.Boolean(), is_delayed=pl.Boolean())
    capacities: dict[str, TaskCapacity] = {}
    if stated:
        # Work that a timer cuts short would make any queue look faster than it is.
        found, capacities = learn_capacity(
            Samples(steps, work, workforce), history, stated, {}, infer=not model.timers
        )
        steps, work, workforce = found.steps, found.work, found.workforce
    work = without_setups(work, model.setups, order_features(history.orders) if model.setups else [])
    parts = _choices(steps, paths), _delays(steps, paths, model), capacities
    return Observation(
        workforce, keep_agents, stand_ins, unknown_activities, milestones_of(events), work, steps, *parts
    )


def _steps(
    replayer: Replayer, history: TrainingLog, events: pl.DataFrame, paths: dict[Path, str]
) -> Iterator[tuple[object, ...]]:
    """As the rows of `_STEP`. A target is the number that a path gets in `paths`."""
    orders = history.orders.select("release", "open", "watched_until").rows()
    rows = events.select("order", "event", "activity", "agent", "start", "end").iter_rows()
    for order, group in groupby(rows, itemgetter(0)):
        own, (release, is_open, watched_until) = list(group), orders[order]
        passages, ending, stands_alone = replayer.follow(release, (Record(*row[2:]) for row in own))
        for (path, source, since), (_, event, _, _, start, _) in zip(passages, own, strict=True):
            target = paths.setdefault(path, str(len(paths)))
            yield order, source, target, event, event - 1, min(since, start), start, 1.0
        (path, source, since), last = ending, own[-1][1]
        if is_open < 0.98:
            yield (
                order,
                source,
                paths.setdefault(path, str(len(paths))),
                None,
                last,
                since,
                since,
                1 - is_open,
            )
        if is_open > 0.02 and stands_alone and own[-1][-1] is not None:
            yield order, source, None, None, last, since, max(since, watched_until), is_open


def _with_own_agents(events: pl.DataFrame, model: Model) -> pl.DataFrame:
    """Work that names none of the model's agents is that of the task's only one, if it has only one."""
    only = {task.id: task.agents[0] if len(task.agents) == 1 else None for task in model.tasks}
    known = pl.when(pl.col("agent").is_in(list(model.agent))).then("agent")
    return events.with_columns(
        agent=pl.coalesce(known, pl.col("activity").replace_strict(only, return_dtype=pl.String))
    )


def _hours(path: Path, model: Model, workforce: Workforce) -> str | None:
    delays = (node for name in path.delays if isinstance(node := model.node[name], Delay))
    return next((delay.calendar for delay in delays), workforce.pool_calendars.get(path.task or ""))


def _joined(steps: pl.DataFrame, facts: Sequence[tuple[object, ...]], **columns: pl.DataType) -> pl.DataFrame:
    """Each fact begins with the number of the path that it is about."""
    table = pl.DataFrame(facts, pl.Schema({"target": pl.String(), **columns}), orient="row")
    return steps.join(table, on="target", maintain_order="left")


def _choices(steps: pl.DataFrame, paths: dict[Path, str]) -> pl.DataFrame:
    facts = [(number, *choice) for path, number in paths.items() for choice in path.choices]
    return (
        _joined(steps, facts, gateway=pl.String(), way=pl.String())
        .with_columns(source="gateway", target="way")
        .with_columns(source_visit=pl.col("move").rank("dense").over("order", "source"))
    )


def _delays(steps: pl.DataFrame, paths: dict[Path, str], model: Model) -> pl.DataFrame:
    """Consecutive delays share a wait in proportion to their means. No event ends a final delay."""
    facts = []
    for path, number in paths.items():
        means = {
            name: node.duration.mean + 1
            for name in path.delays
            if isinstance(node := model.node[name], Delay)
        }
        if path.task and path.fits:
            facts += [(number, name, mean / sum(means.values())) for name, mean in means.items()]
    return (
        _joined(steps, facts, node=pl.String(), part=pl.Float64())
        .with_columns(target="node", delay=pl.col("delay") * pl.col("part"))
        .with_columns(target_visit=pl.col("move").rank("dense").over("order", "target"))
    )
