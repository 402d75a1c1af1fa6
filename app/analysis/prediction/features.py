"""The features of an order at an instant: its terms, its path so far, and the orders around it."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isnan, nan
from typing import Any

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.core.fields import DAY, HOUR
from app.process.features import Feature, label_of, number_of
from app.process.log import FIRST_SEEN, terms_in
from app.process.orders import OrderTerms
from app.process.timetable import since_monday

Label = str | tuple[str, ...] | None
"""Several, where an order's lines differ."""
Facts = dict[str, Any]

AMOUNTS = ("due_at", "profit", "lines.count", "lines.quantity")
"""These are never codes, though they are whole numbers."""

_LONGEST_LABEL, _LARGEST_NUMBER = 200, 1e14
_NAMES = ("class", "customer", "segment")
_NEVER_NUMBERS = (*_NAMES, "lines.product", "step.activity", "step.previous", "step.agent")


def is_term(feature: str) -> bool:
    """Whether the feature comes with the order, so that a quote may leave it out."""
    return not feature.startswith(("now.", "step.", "path.", "event."))


def facts_in(terms: Mapping[str, Any], release: float) -> Facts:
    """An order's terms by feature name. `promised_at` is never among them."""
    facts = {name: terms.get(name) for name in _NAMES}
    profit = terms.get("profit")
    facts["profit"] = profit["due"] if isinstance(profit, dict) else profit
    facts["due_at"] = terms["due_at"].timestamp() - release if terms.get("due_at") else None
    facts |= {f"attributes.{name}": value for name, value in (terms.get("attributes") or {}).items()}
    if lines := terms.get("lines"):
        facts["lines.count"] = len(lines)
        facts["lines.quantity"] = sum(line.get("quantity", 1) for line in lines)
        facts["lines.product"] = tuple(line["product"] for line in lines)
        values: dict[str, dict[Any, None]] = {}
        for line in lines:
            for name, value in (line.get("attributes") or {}).items():
                values.setdefault(f"lines.attributes.{name}", {})[value] = None
        facts |= {name: tuple(own) for name, own in values.items()}
    return {name: value for name, value in facts.items() if value is not None}


def facts_of(order: OrderTerms, release: float) -> Facts:
    wanted = {"order_class", "customer", "segment", "profit", "due_at", "attributes", "lines"}
    return facts_in(order.model_dump(include=wanted), release)


def logged_facts(terms: pl.DataFrame, orders: pl.DataFrame) -> list[Facts]:
    """For each `order_id` and `release` of `orders`, from a log's table of terms."""
    known = terms.unique("order_id").drop("released_at", "promised_at", "earliest_at", "lost_at")
    rows = orders.select("order_id", "release").join(known, on="order_id", how="left", maintain_order="left")
    return [facts_in(terms_in(row), row["release"]) for row in rows.iter_rows(named=True)]


def labels_in(value: Feature) -> tuple[str, ...]:
    """A postal code is the same with leading zeros, which a spreadsheet or a JSON number drops."""
    texts = (label_of(each)[:_LONGEST_LABEL] for each in (value if isinstance(value, tuple) else [value]))
    return tuple(dict.fromkeys(text.lstrip("0") or "0" if text.isdecimal() else text for text in texts))


def _label(value: Feature | None) -> Label:
    return None if value is None else labels_in(value) if isinstance(value, tuple) else labels_in(value)[0]


def _number(value: Feature | None) -> float:
    """Of several lines' values, the largest."""
    numbers = map(number_of, value if isinstance(value, tuple) else [value])
    return max((min(max(n, -_LARGEST_NUMBER), _LARGEST_NUMBER) for n in numbers if not isnan(n)), default=nan)


@dataclass(frozen=True)
class FeatureRows:
    """A row for each order and instant."""

    facts: Sequence[Facts]
    measured: Mapping[str, Floats]
    """The numbers that follow from the instant and the path."""
    since_monday: Floats

    def __len__(self) -> int:
        return len(self.facts)

    def labels(self, name: str) -> list[Label]:
        return self._converted(name, _label)

    def numbers(self, name: str) -> Floats:
        if name in self.measured:
            return self.measured[name]
        if name.startswith("path."):
            return np.zeros(len(self))
        return np.array(self._converted(name, _number), float)

    def may_be_number(self, name: str) -> bool:
        return name not in _NEVER_NUMBERS

    def _converted(self, name: str, convert: Callable[[Any], Any]) -> list[Any]:
        values = [facts.get(name) for facts in self.facts]
        return list(map({value: convert(value) for value in set(values)}.__getitem__, values))


class OrderPaths:
    """The events of some orders, from which their features at any instant follow.

    Nothing that happened after an instant reaches its features. An order that is open has an infinite end.
    """

    def __init__(
        self, ids: Sequence[str], releases: Floats, ends: Floats, events: pl.DataFrame, timezone: str
    ) -> None:
        self._ids, self._releases, self._ends = ids, releases, ends
        self._events, self._timezone = events, timezone

    def on_release(self, times: Floats, facts: Sequence[Facts], now: float = np.inf) -> FeatureRows:
        """An order that is released after `now` meets the backlog of `now`."""
        week = since_monday(times, self._timezone)
        # A moment earlier, so that an order does not count itself.
        count = _under_way(self._releases, self._ends, np.minimum(times, now) - 1e-3)
        return FeatureRows(facts, _calendar(week) | {"now.backlog": count}, week)

    def under_way(
        self, rows: Ints, times: Floats, facts: Sequence[Facts], counted: Iterable[str]
    ) -> FeatureRows:
        """`counted` names the activities whose occurrences so far are features."""
        steps, week = self._steps, since_monday(times, self._timezone)
        asked = pl.DataFrame({"row": rows, "at": times}).with_row_index().sort("at")
        last = asked.join_asof(
            steps.with_row_index("step"), left_on="at", right_on="begun", by="row", check_sortedness=False
        ).sort("index")
        is_done = (last["done"] <= last["at"]).fill_null(False).to_numpy()
        age = times - self._releases[rows]
        idle = times - np.where(is_done, last["done"].to_numpy(), last["begun"].to_numpy())
        measured = _calendar(week) | {
            "now.age": age,
            "now.idle": np.where(np.isnan(idle), age, idle),
            "now.backlog": _under_way(self._releases, self._ends, times),
            "now.steps": last["steps"].fill_null(0).to_numpy().astype(float),
            "now.is_done": is_done.astype(float),
            "now.until_due": np.array([each.get("due_at", np.nan) for each in facts], float) - age,
            "step.backlog": self._queues(last["activity"], times),
        }
        step = last["step"].fill_null(0).to_numpy().astype(int) + 1
        for activity in counted:
            totals = np.concatenate([[0], np.cumsum((steps["activity"] == activity).to_numpy()), [0]])
            measured[f"path.{activity}"] = (
                totals[step] - totals[step - measured["now.steps"].astype(int)] + 0.0
            )
        details = {text: _details(text) for text in (None, *last["attributes"].unique())}
        merged = [
            # What an event records may be known only when it ends.
            own
            | {"step.activity": activity, "step.previous": previous, "step.agent": agent}
            | details[text if done else None]
            for own, done, (activity, previous, agent, text) in zip(
                facts, is_done, last["activity", "previous", "agent", "attributes"].iter_rows(), strict=True
            )
        ]
        return FeatureRows(merged, measured, week)

    def first_steps(self) -> Floats:
        """When each order's first event began."""
        firsts, begun = self._steps.filter(steps=1), np.full(len(self._ids), np.nan)
        begun[firsts["row"].to_numpy()] = firsts["begun"].to_numpy()
        return begun

    def commonest_activities(self, count: int) -> list[str]:
        orders = self._steps.group_by("activity").agg(pl.col("row").n_unique())
        return orders.sort("row", "activity", descending=True)["activity"].head(count).to_list()

    @cached_property
    def _steps(self) -> pl.DataFrame:
        rows = pl.DataFrame(
            {"order_id": pl.Series(self._ids, dtype=pl.String), "row": np.arange(len(self._ids))}
        )
        is_same = pl.col("row") == pl.col("row").shift()
        return (
            self._events.join(rows, on="order_id", maintain_order="left")
            .select(
                *("row", "activity", "agent", "attributes"),
                begun=FIRST_SEEN.dt.epoch("us") / 1e6,
                done=pl.col("completed_at").dt.epoch("us") / 1e6,
            )
            .sort("row", "begun", maintain_order=True)
            .with_columns(
                previous=pl.when(is_same).then(pl.col("activity").shift()),
                left=pl.when(is_same.shift(-1)).then(pl.col("begun").shift(-1)),
                steps=pl.int_range(1, pl.len() + 1).over("row"),
            )
        )

    def _queues(self, activities: pl.Series, times: Floats) -> Floats:
        """How many orders stand at the same step."""
        steps, count = self._steps, np.zeros(len(times))
        begun = steps["begun"].to_numpy()
        left = np.maximum(np.fmin(steps["left"].to_numpy(), self._ends[steps["row"].to_numpy()]), begun)
        asked, stays = (
            dict(names.to_frame("activity").with_row_index().group_by("activity").agg("index").iter_rows())
            for names in (activities, steps["activity"])
        )
        for activity in asked.keys() & stays.keys():
            rows, own = asked[activity], stays[activity]
            count[rows] = _under_way(begun[own], left[own], times[rows])
        return count


def _calendar(week: Floats) -> dict[str, Floats]:
    return {"now.weekday": week / DAY, "now.hour": week % DAY / HOUR}


def _details(text: str | None) -> Facts:
    return {f"event.{name}": value for name, value in json.loads(text or "{}").items()}


def _under_way(starts: Floats, ends: Floats, times: Floats) -> Floats:
    """At each time, how many of the spans have begun and not ended."""
    begun, ended = (np.searchsorted(np.sort(edges), times, side="right") for edges in (starts, ends))
    return np.asarray(begun - ended, float)
