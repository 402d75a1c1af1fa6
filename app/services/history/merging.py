"""Deduplicates and merges reports of the same event.

Two reports are of one event if they have the same order and activity, share a start or an end, and
contradict each other in none of agent, start and end. The event has what either of them knows.
"""

import json
from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

import polars as pl

from app.process.log import EVENT_SCHEMA


class _Report(NamedTuple):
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
            agent=self.agent or other.agent,
            started_at=self.started_at or other.started_at,
            completed_at=self.completed_at or other.completed_at,
            attributes=_joined_attributes(self, other),
        )


def merge_reports(reports: pl.DataFrame) -> pl.DataFrame:
    """One row an event, whatever the order of the reports and however often each occurs."""
    distinct = reports.select(*EVENT_SCHEMA).unique(maintain_order=True)
    shares_a_time = pl.any_horizontal(
        pl.col(time).is_not_null() & (pl.len().over("order_id", "activity", time) > 1)
        for time in ("started_at", "completed_at")
    )
    in_doubt = distinct.select(shares_a_time).to_series()
    if not in_doubt.any():
        return distinct
    fullest_first = distinct.filter(in_doubt).sort(
        pl.col("completed_at").is_null(), "started_at", "completed_at", "agent", "attributes", nulls_last=True
    )
    events = _fold([_Report(*row) for row in fullest_first.iter_rows()])
    return pl.concat([distinct.filter(~in_doubt), pl.DataFrame(events, EVENT_SCHEMA, orient="row")])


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
