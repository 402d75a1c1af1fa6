"""Re-estimates the parameters of a given model from an event log, and keeps its nodes and edges."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import datetime

import polars as pl

from app.core.fields import Document
from app.discovery.capacity.rising import with_rising_capacity
from app.discovery.capacity.samples import Samples
from app.discovery.estimation.demand import learn_arrivals, with_examples
from app.discovery.estimation.parameters import Estimator, needs_delay, usual_wait
from app.discovery.mining.graph_builder import unused_ids
from app.discovery.mining.observation import Observation, observe
from app.discovery.mining.report import Discovery, facts_of, general_notes, report_on
from app.discovery.training_log import TrainingLog, prepare
from app.process.capacity.knowledge import StatedCapacity
from app.process.checks.validation import entries_of
from app.process.endings import Endings
from app.process.graph import Delay, Edge, Exclusive, Node, Parallel, Task, Timer
from app.process.log import Log
from app.process.model import Agent, Arrivals, Model

_UNSEEN_EDGE = 0.1  # in steps; an edge that no order has taken yet stays possible


class Refresh(Document):
    keep_agents: bool | None = None
    """Keep the model's agents and calendars. By default they stay if the events name them, or nobody."""
    add_delays: bool = False
    """Put a delay before each task whose waiting no queue explains. This alone changes the structure."""


def refresh(
    model: Model,
    log: Log,
    options: Refresh,
    *,
    as_of: datetime,
    timezone: str = "UTC",
    open_ids: Collection[str] | None = None,
    endings: Endings | None = None,
    stated: StatedCapacity | None = None,
) -> Discovery:
    """Replays `log` up to `as_of` on `model`, and returns the re-estimated model with a report.

    A parameter for which there are no events keeps its value. The calibration and the predictor go.
    """
    log = log.until(as_of)
    history = prepare(log, as_of, open_ids, timezone=timezone, endings=endings or model.endings)
    stated = stated or model.stated_capacity
    seen = _without_lost_queues(observe(model, history, timezone, options.keep_agents, stated), model)
    estimator = Estimator(history, seen.milestones)
    nodes, edges = _nodes(model, seen, estimator), _edges(model, seen, estimator)
    missing = _missing_delays(model, seen, nodes, estimator)
    steps = seen.steps
    if options.add_delays:
        steps = steps.with_columns(pl.col("is_delayed") | pl.col("task").is_in(list(missing)))
        nodes |= {delay.id: delay for delay in missing.values()}
        nodes |= {timer.id: _with_delays(timer, model, missing) for timer in model.timers}
        edges = [
            e.model_copy(update={"target": missing[e.target].id}) if e.target in missing else e for e in edges
        ]
        edges += [Edge(source=delay.id, target=task) for task, delay in missing.items()]
    agents = _agents(model, seen, nodes)
    used = {part.calendar for part in (*agents, *nodes.values()) if isinstance(part, Agent | Delay | Timer)}
    refreshed = model.replace(
        nodes=estimator.with_persistence(nodes.values()),
        edges=tuple(edges),
        agents=agents,
        calendars={n: c for n, c in seen.workforce.calendars.items() if seen.keeps_agents or n in used},
        arrivals=_arrivals(model.arrivals, history, timezone),
        calibration=None,
        capacities=model.capacities | seen.capacities,
        stated_capacity=stated,
        predictor=None,
        load_doubt=None,
        **facts_of(history, open_ids),
    )
    # Call-ins are kept or learned with the agents.
    staff = replace(seen.workforce, responses=()) if seen.keeps_agents else seen.workforce
    refreshed = with_rising_capacity(refreshed, Samples(seen.steps, seen.work, staff))
    refreshed = with_examples(refreshed, estimator.features)
    notes = [
        *general_notes(log, history, refreshed, seen.stand_ins, open_ids),
        *_notes(model, seen, () if options.add_delays else missing),
    ]
    return Discovery(refreshed, report_on(refreshed, history, steps, notes), log.newest or as_of)


def _without_lost_queues(seen: Observation, model: Model) -> Observation:
    """A queue that was inferred stays as it is where this log cannot tell, or its waits would be lost."""
    lost = [
        task
        for task, capacity in model.capacities.items()
        if capacity.basis == "inferred"
        and task in seen.capacities
        and seen.capacities[task].basis == "unknown"
    ]
    is_lost = pl.col("task").is_in(lost).fill_null(False)
    return replace(
        seen,
        work=seen.work.filter(~pl.col("activity").is_in(lost)),
        delays=seen.delays.filter(~is_lost),
        steps=seen.steps.with_columns(
            pl.when(is_lost).then(0.0).otherwise(pl.col("delay", "unexplained")).name.keep()
        ),
        capacities={task: capacity for task, capacity in seen.capacities.items() if task not in lost},
    )


def _nodes(model: Model, seen: Observation, estimator: Estimator) -> dict[str, Node]:
    nodes = dict(model.node)
    for (name,), own in seen.work.group_by("activity", maintain_order=True):
        pool = seen.workforce.pools[name]
        learned = {**estimator.task(name, own, pool), "agents": tuple(pool), "usual_wait": usual_wait(own)}
        nodes[name] = nodes[name].model_copy(update=learned)
    for (name,), own in seen.delays.group_by("target", maintain_order=True):
        if isinstance(delay := nodes[name], Delay) and not delay.batch:  # its hold is part of the wait
            task, hours = own["task"][0], delay.calendar
            if task in seen.capacities and seen.capacities[task].sojourn:
                hours = seen.workforce.pool_calendars[task]  # it was fitted with the queue, on that clock
            learned = estimator.delay(name, own, seen.workforce.calendars.get(hours or ""))
            nodes[name] = delay.model_copy(update=learned | {"calendar": hours})
    return nodes


def _edges(model: Model, seen: Observation, estimator: Estimator) -> list[Edge]:
    ways = {}
    for (gateway,), own in seen.choices.group_by("source", maintain_order=True):
        asked = (n for edge in model.edges_from[gateway] for o in edge.overrides for n in o.when.passed or ())
        if any(isinstance(model.node[name], Parallel) for name in asked):
            continue  # it decides by the way that the order took, which is no matter of chance
        if _opens_a_branch(model, gateway) or _closes_a_branch(model, gateway):
            own = own.with_columns(after=pl.lit(None, pl.String), age=0.0, passed=0)
        unseen = [edge.target for edge in model.edges_from[gateway] if edge.target not in own["target"]]
        weight = _UNSEEN_EDGE * own["weight"].to_numpy().mean()
        pseudo_counts = (own.head(1).with_columns(target=pl.lit(target), weight=weight) for target in unseen)
        ways[gateway] = estimator.routes(pl.concat([own, *pseudo_counts]))
    return [
        edge.model_copy(update=ways[edge.source][edge.target]._asdict()) if edge.source in ways else edge
        for edge in model.edges
    ]


def _opens_a_branch(model: Model, gateway: str) -> bool:
    """A skipped parallel branch shows only at the merge, when the path so far gives the choice away."""
    sources = (edge.source for edge in model.edges_into[gateway])
    return any(isinstance(model.node[name], Parallel) and len(model.edges_from[name]) > 1 for name in sources)


def _closes_a_branch(model: Model, gateway: str) -> bool:
    """So does a choice that leads to the merge with no step between."""
    for name in (edge.target for edge in model.edges_from[gateway]):
        while isinstance(model.node[name], Exclusive) and len(model.edges_from[name]) == 1:
            name = model.edges_from[name][0].target
        if isinstance(model.node[name], Parallel) and len(model.edges_into[name]) > 1:
            return True
    return False


def _missing_delays(
    model: Model, seen: Observation, nodes: dict[str, Node], estimator: Estimator
) -> dict[str, Delay]:
    """By the task that each would stand before."""
    new_id, missing = unused_ids(model.node), {}
    uncovered = pl.when("is_delayed").then(0.0).otherwise(pl.col("delay", "unexplained")).name.keep()
    for (name,), own in (
        seen.steps.drop_nulls("task").with_columns(uncovered).group_by("task", maintain_order=True)
    ):
        if isinstance(task := nodes[name], Task) and needs_delay(own, task.duration.mean):
            visits = own.with_columns(target_visit=pl.col("move").rank("dense").over("order"))
            hours, delay = seen.workforce.pool_calendars[name], new_id(f"wait for {task.name or name}")
            timing = estimator.delay(delay, visits, seen.workforce.calendars.get(hours or ""))
            missing[name] = Delay(id=delay, calendar=hours, **timing)
    return missing


def _with_delays(timer: Timer, model: Model, delays: dict[str, Delay]) -> Timer:
    """A wait within a sub-process counts towards its timer; one before it does not."""
    later = [name for name in timer.attached_to if name not in entries_of(model, timer)]
    added = tuple(delays[name].id for name in later if name in delays)
    return timer.model_copy(update={"attached_to": timer.attached_to + added})


def _agents(model: Model, seen: Observation, nodes: dict[str, Node]) -> tuple[Agent, ...]:
    """A re-estimated agent keeps the fields that events cannot show, such as cost."""
    if seen.keeps_agents:
        return tuple((model.agent | seen.workforce.agents).values())
    needed = {name for node in nodes.values() if isinstance(node, Task) for name in node.agents}
    needed.update(when.agent for _, when in model.conditions() if when.agent)
    agents = dict(model.agent)
    for name, learned in seen.workforce.agents.items():
        shown = {field: getattr(learned, field) for field in ("count", "calendar", "overtime", "speed")}
        agents[name] = agents.get(name, learned).model_copy(update=shown)
    return tuple(agent for name, agent in agents.items() if name in needed)


def _arrivals(given: Arrivals | None, history: TrainingLog, timezone: str) -> Arrivals | None:
    learned = learn_arrivals(history, timezone)
    if not given or not learned:
        return learned or given
    shown = {name: value for name, value in learned if value and (name != "profit_factors" or learned.value)}
    return given.replace(
        **shown | {n: getattr(learned, n) for n in ("weekly_profile", "swing", "uncertainty")}
    )


def _notes(model: Model, seen: Observation, missing_delays: Collection[str]) -> Iterator[str]:
    if not seen.keeps_agents:
        yield "The agents and their calendars were learned from the events."
    if unknown := seen.unknown_activities:
        yield f"{len(unknown)} activities are not in the model, such as {unknown[0]!r}."
    if unobserved := [task.name or task.id for task in model.tasks if task.id not in seen.work["activity"]]:
        yield f"{len(unobserved)} tasks have no events and keep their parameters, such as {unobserved[0]!r}."
    if model.timers:
        yield (
            f"Timers, such as {model.timers[0].name or model.timers[0].id!r}, keep their durations. Work "
            "that one cuts short is not seen in full, so the durations learned for it may be too short."
        )
    if misfits := seen.steps.filter(~pl.col("fits"))["order"].n_unique():
        yield f"{misfits:,} of {seen.steps['order'].n_unique():,} orders took a path that the model lacks."
    if missing_delays:
        steps = seen.steps.filter(pl.col("task").is_in(list(missing_delays)), ~pl.col("is_delayed"))
        share = float(steps["delay"].sum()) / float((seen.steps["delay"] + seen.steps["queue"]).sum())
        yield (
            f"{share:.0%} of all waiting has no queue to explain it and no delay in the model, which is "
            "therefore too quick. Calibration makes up for part of that; add_delays does it properly."
        )
