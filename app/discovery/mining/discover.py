"""Process discovery: learns a complete simulation model from an event log."""

from collections.abc import Collection
from datetime import datetime

import polars as pl

from app.core.cancellation import checkpoint
from app.core.fields import DAY
from app.discovery.capacity.inference import learn_capacity
from app.discovery.capacity.rising import with_rising_capacity
from app.discovery.capacity.samples import Samples
from app.discovery.capacity.teams import NEWEST_VISITS
from app.discovery.estimation.batches import learn_batches, with_batches
from app.discovery.estimation.demand import learn_arrivals, with_examples
from app.discovery.estimation.parameters import Estimator, usual_wait, worked_events
from app.discovery.mining.control_flow import mine_flow
from app.discovery.mining.graph_builder import build_graph, target_calendars, unused_ids
from app.discovery.mining.report import Discovery, facts_of, general_notes, report_on
from app.discovery.mining.transitions import annotated_steps, milestones_of
from app.discovery.resources.attendance import Attended, as_staffed_now, attendance_notes, learn_attendance
from app.discovery.resources.policy import learn_policy
from app.discovery.resources.setups import learn_setups, without_setups
from app.discovery.resources.waiting import with_idle_times
from app.discovery.resources.workforce import Workforce, learn_workforce, with_agents, with_attendance
from app.discovery.training_log import prepare
from app.process.capacity.knowledge import StatedCapacity
from app.process.endings import Endings
from app.process.graph import Delay, Task
from app.process.log import Log
from app.process.model import Model
from app.process.setups import SetupTimes


def discover(
    log: Log,
    *,
    as_of: datetime,
    timezone: str = "UTC",
    open_ids: Collection[str] | None = None,
    endings: Endings | None = None,
    delays_only: bool = False,
    as_delays: Collection[str] = (),
    hidden_queues: bool = True,
    stated: StatedCapacity = StatedCapacity(),  # noqa: B008
) -> Discovery:
    """Learns control flow, durations, agents, arrivals and policy from the events up to `as_of`.

    Returns the uncalibrated model with a report. Calendars are in `timezone`. Without `open_ids`, which
    orders are open follows from `endings`, or is inferred. With `delays_only`, the model is a simpler one: it
    has no queues, calendars or parallel branches. Without `hidden_queues`, it has only the queues that logged
    work or a `stated` capacity makes. The activities `as_delays` have no calendar or logged queue.
    """
    log = log.until(as_of)
    history = prepare(log, as_of, open_ids, timezone=timezone, endings=endings)
    events, stand_ins = with_agents(history.weighted_events)
    as_delays = set(events["activity"].unique()) if delays_only else as_delays
    workforce = learn_workforce(
        events, stand_ins, history.now, timezone, dated=history.dated, as_delays=as_delays
    )
    # What the user states holds for the team as it is now, and so for all of its log.
    told = {
        *stated.availability,
        *(name for task in stated.per_day for name in workforce.pools.get(task, ())),
    }
    people = events.filter(pl.col("agent").is_in(list(workforce.agents.keys() - stand_ins - told)))
    attendance = {} if delays_only else learn_attendance(people, history.now, timezone)
    workforce = with_attendance(workforce, attendance)
    events = with_idle_times(events.with_row_index("event"), workforce, history.now)
    new_id = unused_ids(workforce.pools)
    flow = mine_flow(history, events.drop("open", "watched_until"), new_id, sequential=delays_only)
    hours = target_calendars(flow, workforce)
    steps = annotated_steps(flow.steps, hours, events, history, workforce)
    steps, batches = (steps, {}) if delays_only else learn_batches(steps, workforce, history.dated)
    steps = steps.with_columns(task=pl.when(pl.col("target").is_in(list(workforce.pools))).then("target"))
    samples, capacities = learn_capacity(
        Samples(steps, worked_events(events, steps, workforce, history.now), workforce),
        history,
        StatedCapacity() if delays_only else stated,
        flow.branches,
        infer=hidden_queues and not delays_only,
    )
    steps, workforce = samples.steps, samples.workforce
    estimator = Estimator(history, milestones_of(events))
    queued = [
        task for task, own in capacities.items() if own.basis != "unknown" and task not in history.dated
    ]
    setups = learn_setups(
        samples.work.filter(pl.col("activity").is_in(queued)), workforce.agents.values(), estimator.covariates
    )
    work = without_setups(samples.work, setups, estimator.features)
    worked = work.group_by("activity", maintain_order=True)
    tasks = {name: _task(name, own, workforce, estimator, setups.get(name)) for (name,), own in worked}
    nodes, edges = build_graph(flow, tasks, steps, estimator, workforce, new_id)
    delays = {node.id for node in nodes if isinstance(node, Delay)}
    steps = steps.with_columns(
        is_delayed=pl.col("target").is_in([e.target for e in edges if e.source in delays])
    )
    model = Model(
        nodes=estimator.with_persistence(nodes),
        edges=edges,
        agents=tuple(workforce.agents.values()),
        calendars=workforce.calendars,
        arrivals=learn_arrivals(history, timezone),
        policy=learn_policy(steps, work, workforce, estimator),
        abandoned_after=round(
            max(2 * (steps["start"] - steps["enabled"]).to_numpy().max(), 2 * _longest(events), DAY)
        ),
        capacities=capacities,
        stated_capacity=stated,
        **facts_of(history, open_ids),
    )
    model = with_rising_capacity(model, Samples(steps, work, workforce))
    past = with_examples(with_batches(model, batches), estimator.features)
    since = dict(
        samples.work.group_by("activity").agg(pl.col("start").top_k(NEWEST_VISITS).min()).iter_rows()
    )
    model = as_staffed_now(past, attendance, since, history.now, timezone)
    notes = [*general_notes(log, history, model, stand_ins, open_ids), *attendance_notes(model, attendance)]
    return Discovery(
        model,
        report_on(model, history, steps, notes),
        log.newest or as_of,
        Attended(past.agents, past.calendars, workforce.head_counts),
    )


def _longest(events: pl.DataFrame) -> float:
    return float((events["end"] - events["start"]).fill_null(0).to_numpy().max())


def _task(
    activity: str, events: pl.DataFrame, workforce: Workforce, estimator: Estimator, setup: SetupTimes | None
) -> Task:
    checkpoint()
    pool = workforce.pools[activity]
    return Task(
        id=activity,
        agents=tuple(pool),
        **estimator.task(activity, events, pool),
        preemptible=workforce.interrupted.issuperset(pool),
        setup=setup,
        usual_wait=usual_wait(events),
    )
