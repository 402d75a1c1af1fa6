"""The result of discovery: the model, and a report of its data and of what had to be estimated."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

import polars as pl
from pydantic import Field

from app.core.fields import Document
from app.discovery.capacity.notes import capacity_notes
from app.discovery.mining.doubts import doubts_about
from app.discovery.resources.attendance import Attended
from app.discovery.training_log import TrainingLog
from app.process.capacity.knowledge import TaskCapacity
from app.process.graph import Parallel
from app.process.log import Log
from app.process.model import UNLIMITED, Model
from app.process.predictor import StackWeights


class Report(Document):
    """What a model was learned from, and what it holds."""

    events: int
    orders: int
    open_orders: int
    presumed_closed: int = 0
    """Orders that count as closed only because they have been inactive."""
    tasks: int
    agents: int
    parallel_blocks: int
    delay_share: float
    """The share of all waiting that no queue or shift explains. Staffing cannot shorten that part."""
    capacities: dict[str, TaskCapacity] = Field(default_factory=dict)
    """By task, whether its capacity was observed, inferred or stated, or is unknown, with a range."""
    notes: tuple[str, ...]
    """What had to be estimated or corrected."""
    weights: dict[Literal["new_orders", "open_orders"], StackWeights] | None = None
    """How much the simulation, the direct model and recent history count in dates. Null with no predictor."""
    load_correlation: float | None = None
    """Whether lead times rise and fall with the real ones when the log's arrivals are replayed: the rank
    correlation of their means by period. Null if the log is too short to tell."""


@dataclass(frozen=True)
class Discovery:
    """A learned model with its report."""

    model: Model
    report: Report
    learned_until: datetime
    """The newest event that the model has seen."""
    as_attended: Attended | None = None


def report_on(model: Model, history: TrainingLog, steps: pl.DataFrame, notes: Iterable[str]) -> Report:
    """Counts what the model was learned from. Each of `steps` says whether it `is_delayed` in the model."""
    waiting = float((steps["delay"] + steps["queue"]).sum())
    splits = (n for n in model.nodes if isinstance(n, Parallel) and len(model.edges_from[n.id]) > 1)
    return Report(
        events=len(history.events),
        orders=len(history.orders),
        open_orders=round(history.orders["open"].sum()),
        presumed_closed=model.presumed_closed,
        tasks=len(model.tasks),
        agents=len(model.agents),
        parallel_blocks=sum(1 for _ in splits),
        delay_share=round(float(steps.filter("is_delayed")["delay"].sum()) / waiting, 3) if waiting else 0,
        capacities=model.capacities,
        notes=tuple(notes),
    )


def general_notes(
    log: Log, history: TrainingLog, model: Model, stand_ins: Collection[str], open_ids: Collection[str] | None
) -> Iterator[str]:
    """The report's notes on gaps in the log, and on what was assumed in their place."""
    yield from model.doubts
    cancels = pl.col("activity").is_in(list(history.endings.cancelling))
    if len(history.orders) < log.events.filter(~cancels)["order_id"].n_unique():
        yield f"Only the newest {len(history.orders):,} orders were used; older ones would hardly count."
    if open_ids is None and not history.endings.finishing:
        yield "With no snapshot, which orders are still open was estimated from how orders usually go on."
    queued = [task for task, own in model.capacities.items() if own.basis != "unknown"]
    if startless := log.events.filter(~pl.col("activity").is_in(queued))["started_at"].null_count():
        yield (
            f"{startless:,} events have no start time. They count as instant, and the time before them as a "
            "delay, so staffing changes will not shorten it."
        )
    if idle := [agent for agent in model.agents if agent.id in stand_ins and agent.count == UNLIMITED]:
        yield f"{len(idle)} activities name no agent. Each got a stand-in agent that is never busy."
    yield from capacity_notes(model)
    for window in history.windows:
        start, end = (datetime.fromtimestamp(time, UTC).date() for time in (window.start, window.end))
        yield (
            f"From {start} to {end} the log seems to hold only orders that finished in that period. "
            "Slow orders were weighted up to make good the missing ones."
        )
    if model.arrivals is None:
        yield "There are too few orders to learn their arrivals, so no future orders are simulated."
    if names := sorted(model.attribute_names):
        yield f"Durations, routes or priorities depend on these attributes: {', '.join(names)}."
    if model.presumed_closed:
        yield presumption(model)
    if dormant := history.orders["is_dormant"].sum():
        yield f"{dormant:,} open orders have been inactive for so long that they are taken never to go on."
    if model.dated_activities:
        yield (
            f"{len(model.dated_activities)} activities have dates without times."
            + (" A promise is a day." if model.promises_days else "")
        )


def presumption(model: Model) -> str:
    return (
        f"When the model was learned, {model.presumed_closed:,} inactive orders were presumed closed. To be "
        "sure, name the activities that finish or cancel an order (finishing_activities, "
        "cancelling_activities)."
    )


def facts_of(history: TrainingLog, open_ids: Collection[str] | None) -> dict[str, Any]:
    """The fields of a model that tell how to read its log, and how far to trust it."""
    presumed = history.orders.filter(
        pl.col("open") < 0.5, ~pl.col("last_activity").is_in(list(history.final))
    )
    if open_ids is not None:
        presumed = presumed.clear()
    return {
        "endings": history.endings,
        "promises_days": history.ends_on_dates,
        "dated_activities": history.dated,
        "learned_until": datetime.fromtimestamp(history.now, UTC),
        "dormant_after": history.dormant_after,
        "presumed_closed": len(presumed),
        "doubts": doubts_about(history, presumed),
    }
