"""From events to a model."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import networkx as nx
import numpy as np
import polars as pl

from app.discovery.demand import learn_arrivals
from app.discovery.flow import Flow, mine_flow
from app.discovery.history import History, prepare
from app.discovery.parameters import Route, delay_timing, routes, task_timing, with_work
from app.discovery.steps import described_steps, milestones_of, target_calendars
from app.discovery.waiting import queue_discipline, with_idle_times
from app.discovery.workforce import Workforce, learn_workforce, with_agents
from app.process.fields import DAY, LONGEST_NAME, Document
from app.process.graph import Delay, Edge, End, Exclusive, Node, Parallel, Start, Task
from app.process.log import Log
from app.process.model import Model, Policy


class Report(Document):
    """What a model was learned from, and what it holds."""

    events: int
    orders: int
    open_orders: int
    tasks: int
    agents: int
    parallel_blocks: int
    delay_share: float
    """The share of all waiting that no queue or shift explains. Staffing cannot shorten that part."""
    notes: tuple[str, ...]
    """What had to be estimated or corrected."""


@dataclass(frozen=True)
class Discovery:
    model: Model
    report: Report
    learned_until: datetime
    """The newest event that the model has seen."""


def discover(
    log: Log, *, as_of: datetime, timezone: str = "UTC", open_ids: Collection[str] | None = None
) -> Discovery:
    """Learns from the events up to `as_of`. Without `open_ids`, which orders are open is inferred."""
    log = log.until(as_of)
    history = prepare(log, as_of, open_ids)
    terms = history.orders.select("order", "weight", "class", "segment", "open", "watched_until")
    events, made_up = with_agents(history.events.join(terms, on="order", maintain_order="left"))
    workforce = learn_workforce(events, made_up, history.now, timezone)
    events = with_idle_times(events.with_row_index("event"), workforce, history.now)
    new_id = _unused_ids(workforce.pools)
    flow = mine_flow(history, events.drop("open", "watched_until"), new_id)
    steps = described_steps(flow, events, history, workforce)
    tasks = _tasks(events, steps, workforce, history.now)
    nodes, edges = _graph(flow, tasks, steps, milestones_of(events), workforce, new_id)
    model = Model(
        nodes=nodes,
        edges=edges,
        agents=tuple(workforce.agents.values()),
        calendars=workforce.calendars,
        arrivals=learn_arrivals(history, timezone),
        policy=Policy(priority=(queue_discipline(steps.drop_nulls("event")),), assignment="first_free"),
        abandoned_after=round(
            max(2 * (steps["start"] - steps["enabled"]).to_numpy().max(), 2 * _longest(events), DAY)
        ),
    )
    report = Report(
        events=len(events),
        orders=len(history.orders),
        open_orders=round(history.orders["open"].sum()),
        tasks=len(model.tasks),
        agents=len(model.agents),
        parallel_blocks=len(flow.blocks),
        delay_share=_delay_share(steps, model),
        notes=tuple(_notes(log, history, model, made_up, open_ids)),
    )
    return Discovery(model, report, log.newest or as_of)


def _longest(events: pl.DataFrame) -> float:
    return float((events["end"] - events["start"]).fill_null(0).to_numpy().max())


def _unused_ids(activities: Collection[str]) -> Callable[[str], str]:
    """Tasks are named after their activities, so every other node must steer clear of those names."""
    used = set(activities)

    def new_id(wish: str) -> str:
        name = wish = wish[: LONGEST_NAME - 10]
        number = 1
        while name in used:
            number += 1
            name = f"{wish} ({number})"
        used.add(name)
        return name

    return new_id


def _tasks(events: pl.DataFrame, steps: pl.DataFrame, workforce: Workforce, now: float) -> dict[str, Task]:
    # Where steps of one branch overlap, the overlap counts once, so that lead times come out as they were.
    enabled = steps.drop_nulls("event").select("event", "enabled", "queue")
    events = events.join(enabled, on="event", how="left", maintain_order="left")
    events = with_work(events.with_columns(begin=pl.max_horizontal("start", "enabled")), workforce, now)
    credible = pl.col("end").is_not_null() | ((pl.col("open") > 0.5) & (pl.col("watched_until") == now))
    tasks = {}
    for (activity,), own in events.group_by("activity", maintain_order=True):
        pool = workforce.pools[activity]
        timing = task_timing(own.filter(credible) if len(own.filter(credible)) else own, pool)
        tasks[activity] = Task(
            id=activity,
            agents=tuple(pool),
            **timing._asdict(),
            preemptible=workforce.interrupted.issuperset(pool),
            usual_wait=round(_usual_wait(own["queue"].drop_nulls().to_numpy()), 3),
        )
    return tasks


def _usual_wait(waits: np.ndarray) -> float:
    """The mean as an order that is found waiting sees it, which gives long waits their due."""
    return float((waits**2).sum() / (2 * waits.sum())) if waits.any() else 0.0


def _graph(
    flow: Flow,
    tasks: dict[str, Task],
    steps: pl.DataFrame,
    milestones: dict[str, int],
    workforce: Workforce,
    new_id: Callable[[str], str],
) -> tuple[tuple[Node, ...], tuple[Edge, ...]]:
    """Each state is an optional delay, then its task or block, then a gateway if there is a choice."""
    nodes: dict[str, Node] = {flow.start: Start(id=flow.start), **tasks, flow.end: End(id=flow.end)}
    for block in flow.blocks.values():
        nodes |= {name: Parallel(id=name) for name in (block.split, block.merge)}
    edges: list[Edge] = []

    def add(node: Node) -> str:
        nodes[node.id] = node
        return node.id

    ways_out = {
        source: routes(own, milestones) for (source,), own in steps.group_by("source", maintain_order=True)
    }
    _close_dead_ends(ways_out, flow, tasks)
    entries: dict[str, str] = {}
    hours = target_calendars(flow, workforce)
    for (target,), own in steps.filter(pl.col("target").is_in(list(hours))).group_by(
        "target", maintain_order=True
    ):
        work = min(
            tasks[a].duration.mean
            for a in (flow.blocks[target].activities if target in flow.blocks else [target])
        )
        if timing := delay_timing(own, milestones, work):
            entries[target] = add(
                Delay(id=new_id(f"wait for {target}"), calendar=hours[target], **timing._asdict())
            )
            edges.append(Edge(source=entries[target], target=target))

    def entry(source: str, target: str) -> str:
        """Several ways into a parallel gateway would all be waited for, so they meet just before it."""
        key = f"{flow.branch_of(source)} to {target}" if target not in flow.blocks else target
        rivals = [
            s
            for s, ways in ways_out.items()
            if target in ways and (target in flow.blocks or flow.branch_of(s) == flow.branch_of(source))
        ]
        if (
            isinstance(nodes[target], Parallel)
            and target not in entries
            and key not in entries
            and (len(rivals) > 1 or source in flow.branches)
        ):
            entries[key] = add(Exclusive(id=new_id(f"before {target}")))
            edges.append(Edge(source=entries[key], target=target))
        return entries.get(target) or entries.get(key, target)

    for source, ways in ways_out.items():
        tail = flow.blocks[source].merge if source in flow.blocks else flow.branches.get(source, source)
        if len(ways) == 1:
            edges.append(Edge(source=tail, target=entry(source, *ways)))
            continue
        gateway = add(Exclusive(id=source if source in flow.branches else new_id(f"after {tail}")))
        edges.append(Edge(source=tail, target=gateway))
        edges += [
            Edge(source=gateway, target=entry(source, target), **way._asdict())
            for target, way in ways.items()
        ]
    reachable = list(nx.bfs_tree(nx.DiGraph((edge.source, edge.target) for edge in edges), flow.start))
    return tuple(nodes[name] for name in reachable), tuple(e for e in edges if e.source in set(reachable))


def _close_dead_ends(ways_out: dict[str, dict[str, Route]], flow: Flow, tasks: dict[str, Task]) -> None:
    """A state that only open orders have reached has no known way out, and is taken to be the last."""
    graph = nx.DiGraph((source, target) for source, ways in ways_out.items() for target in ways)
    exits = {flow.end, *(block.merge for block in flow.blocks.values())}
    for group in nx.attracting_components(graph):
        if not group & exits:
            state = min(group)
            ways = {t: Route(way.probability / 2) for t, way in ways_out.get(state, {}).items()}
            ways_out[state] = ways | {flow.exit_of(state): Route(0.5 if ways else 1)}


def _delay_share(steps: pl.DataFrame, model: Model) -> float:
    delayed = [model.edges_from[node.id][0].target for node in model.nodes if isinstance(node, Delay)]
    total = float((steps["delay"] + steps["queue"]).sum())
    outside = float(steps.filter(pl.col("target").is_in(delayed))["delay"].sum())
    return round(outside / total, 3) if total else 0.0


def _notes(
    log: Log, history: History, model: Model, made_up: set[str], open_ids: Collection[str] | None
) -> Iterator[str]:
    if len(history.events) < len(log.events):
        yield f"Only the newest {len(history.orders):,} orders were used; older ones would hardly count."
    if open_ids is None:
        yield "With no snapshot, which orders are still open was estimated from how orders usually go on."
    if startless := log.events["started_at"].null_count():
        yield (
            f"{startless:,} events have no start time. They count as instant, and the time before them as a "
            "delay, so staffing changes will not shorten it."
        )
    if made_up:
        yield f"{len(made_up)} activities name no agent. Each got a stand-in agent that is never busy."
    for window in history.windows:
        start, end = (datetime.fromtimestamp(time, UTC).date() for time in window[:2])
        yield (
            f"From {start} to {end} the log seems to hold only orders that finished in that period. "
            "Slow orders were weighted up to make good the missing ones."
        )
    if model.arrivals is None:
        yield "There are too few orders to learn their arrivals, so no future orders are simulated."
    if (history.orders["open"] < 0.5).sum() < 30:
        yield "Fewer than 30 orders have finished, so the model is a rough guess."
