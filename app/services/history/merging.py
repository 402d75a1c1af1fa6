"""Deduplicates and merges reports of the same event.

Two reports are of one event if they have the same order and activity, share a start or an end, and
contradict each other in none of agent, start and end. The event has what either of them knows.
"""

import json
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import polars as pl

from app.process.log import EVENT_SCHEMA, FIRST_SEEN, Log

# By hashes, which take a fraction of the time and memory. A collision only has a report looked at closely.
_SHARES_A_TIME = pl.any_horizontal(
    pl.col(time).is_not_null()
    & (pl.col("order_id").hash(1) ^ pl.col("activity").hash(2) ^ pl.col(time).hash(3)).is_duplicated()
    for time in ("started_at", "completed_at")
)


class _Report(NamedTuple):
    place: int
    order_id: str
    activity: str
    agent: str | None
    started_at: datetime | None
    completed_at: datetime | None
    attributes: str | None

    @property
    def facts(self) -> tuple[str | None, datetime | None, datetime | None]:
        return self.agent, self.started_at, self.completed_at

    def agrees_with(self, other: "_Report") -> bool:
        pairs = zip(self.facts, other.facts, strict=True)
        return all(ours is None or theirs is None or ours == theirs for ours, theirs in pairs)

    def joined_with(self, other: "_Report") -> "_Report":
        return self._replace(
            place=min(self.place, other.place),
            agent=self.agent or other.agent,
            started_at=self.started_at or other.started_at,
            completed_at=self.completed_at or other.completed_at,
            attributes=_joined_attributes(self, other),
        )


def merge_reports(reports: pl.DataFrame) -> pl.DataFrame:
    """One row an event, in the place of its first report, however often each report occurs."""
    reports = reports.select(*EVENT_SCHEMA)
    if not reports.select(_SHARES_A_TIME.any()).item():
        return reports
    placed = reports.with_row_index("place").with_columns(in_doubt=_SHARES_A_TIME)
    distinct = placed.filter("in_doubt").unique(EVENT_SCHEMA.names(), keep="first", maintain_order=True)
    placed = pl.concat([placed.filter(~pl.col("in_doubt")), distinct.with_columns(in_doubt=_SHARES_A_TIME)])
    in_doubt, placed = placed["in_doubt"], placed.drop("in_doubt")
    fullest_first = placed.filter(in_doubt).sort(
        pl.col("completed_at").is_null(), "started_at", "completed_at", "agent", "attributes", nulls_last=True
    )
    events = _fold([_Report(*row) for row in fullest_first.iter_rows()])
    folded = pl.DataFrame(events, placed.schema, orient="row")
    return pl.concat([placed.filter(~in_doubt), folded]).sort("place").drop("place")


def changes_to(stored: pl.DataFrame, reports: pl.DataFrame) -> tuple[list[int], pl.DataFrame, pl.DataFrame]:
    """Returns the ids of the stored events to delete, the events to append, and those among them with news.

    Ids order the events that an order has at one instant. Such events follow the stored ones, unless the
    reports hold them all and so give their order.
    """
    merged = merge_reports(pl.concat([stored.drop("id"), reports.select(*EVENT_SCHEMA)]))
    if stored.is_empty():
        return [], merged, merged
    step, tie = ["order_id", "activity", "at"], ["order_id", "at"]
    places = (
        reports.with_columns(at=FIRST_SEEN).with_row_index("reported").group_by(step).agg(pl.min("reported"))
    )
    rank = pl.when(pl.col("reported").is_not_null().all().over(tie)).then("reported").otherwise("place")
    ordered = (
        merged.join(stored, on=EVENT_SCHEMA.names(), how="left", nulls_equal=True, maintain_order="left")
        .with_columns(at=FIRST_SEEN)
        .with_row_index("place")
        .join(places, on=step, how="left", maintain_order="left")
        .sort(pl.min("place").over(tie), rank, "place")
    )
    is_new = pl.col("id").is_null()
    is_misplaced = (pl.col("id").fill_null(2**62).diff() < 0).any().over(tie)
    kept = ordered.filter(~is_new, ~is_misplaced)
    outdated = stored.join(kept, on="id", how="anti")["id"].to_list()
    return outdated, ordered.filter(is_new | is_misplaced), ordered.filter(is_new)


def in_order(events: pl.DataFrame) -> pl.DataFrame:
    """By time and order, so that no answer depends on how events arrived. Ties keep their order."""
    return events.select(*EVENT_SCHEMA).sort(
        FIRST_SEEN, "completed_at", "order_id", nulls_last=True, maintain_order=True
    )


def ordered_until(log: Log, as_of: datetime) -> Log:
    log = log.until(as_of)
    return replace(log, events=in_order(log.events))


def _fold(reports: list[_Report]) -> list[_Report]:
    events: list[_Report] = []
    events_at: defaultdict[object, list[int]] = defaultdict(list)
    for report in reports:
        times = {"start": report.started_at, "end": report.completed_at}
        keys = [(report.order_id, report.activity, edge, time) for edge, time in times.items() if time]
        same = next((i for key in keys for i in events_at[key] if events[i].agrees_with(report)), len(events))
        if same == len(events):
            events.append(report)
            for key in keys:
                events_at[key].append(same)
        else:
            events[same] = events[same].joined_with(report)
    return events


def _joined_attributes(fuller: _Report, other: _Report) -> str | None:
    """In a conflict the report with the end wins, else the greater text: never the one that came last."""
    if not fuller.attributes or not other.attributes or fuller.attributes == other.attributes:
        return fuller.attributes or other.attributes
    ours, theirs = json.loads(fuller.attributes), json.loads(other.attributes)
    joined = theirs | ours
    if fuller.completed_at == other.completed_at:
        joined |= {name: max(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()}
    if joined in (ours, theirs):
        return fuller.attributes if joined == ours else other.attributes
    return attributes_json(joined)


def attributes_json(attributes: dict[str, str] | None) -> str | None:
    if not attributes:
        return None
    return json.dumps(attributes, sort_keys=True, ensure_ascii=False, separators=(",", ":"))
