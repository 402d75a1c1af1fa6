"""The batching and priority rules of a Prosimos file, in the model's terms."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import Annotated, Literal, NamedTuple

from pydantic import AliasChoices, BaseModel, ConfigDict, Field

from app.core.errors import InvalidInput, unknown
from app.process.batches.rules import BatchRule, SetTime
from app.process.calendars import WEEKDAYS
from app.process.features import Feature, combined, label_of, number_of

_COMPARISONS = {"<": operator.lt, "<=": operator.le, "=": operator.eq, ">=": operator.ge, ">": operator.gt}
_WAITS = {"large_wt": "max_wait", "ready_wt": "max_gap"}
NO_PRIORITY = "no priority"


class Entry(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)


class _Firing(Entry):
    attribute: Literal["size", "large_wt", "ready_wt", "daily_hour", "week_day"]
    comparison: Literal["<", "<=", "=", ">=", ">"]
    value: str

    @property
    def number(self) -> float:
        if not (number := number_of(self.value)) >= 0:
            raise InvalidInput(f"the firing rule on {self.attribute} needs a number, not {self.value!r}")
        return number


class _BySize(Entry):
    key: Annotated[int, Field(ge=1)]
    value: Annotated[float, Field(ge=0)]


class TaskBatch(NamedTuple):
    rule: BatchRule | None
    factor: float
    """On each order's duration."""
    notes: list[str]
    """Where the model differs from Prosimos."""


class Batching(Entry):
    task_id: str
    type: Literal["Sequential", "Parallel", "Concurrent"]
    size_distrib: list[_BySize] = []
    duration_distrib: list[_BySize] = []
    firing_rules: list[list[_Firing]] = []

    def batch(self) -> TaskBatch:
        """The rules are alternatives, as a batch's are. Of conditions that must hold together, one stays."""
        fields: dict[str, float] = {}
        times, notes, alternatives = list[SetTime](), list[str](), [r for r in self.firing_rules if r]
        for rules in alternatives:
            kinds = {"times" if r.attribute in ("daily_hour", "week_day") else r.attribute for r in rules}
            kept = next(kind for kind in ("times", "large_wt", "ready_wt", "size") if kind in kinds)
            if dropped := sorted(kinds - {kept}):
                notes.append(f"a firing rule's condition on {' and '.join(dropped)} is left out")
            if kept == "times":
                times += _set_times(rules)
            else:
                name, bound = _WAITS.get(kept, kept), _bound([r for r in rules if r.attribute == kept])
                fields[name] = min(bound, fields.get(name, inf))
        weight = sum(entry.value for entry in self.size_distrib)
        usual = round(sum(entry.key * entry.value for entry in self.size_distrib) / weight) if weight else 1
        if not alternatives and usual > 1:
            fields["size"] = usual
            notes += [f"every batch has the mean size, {usual}"] * (len(self.size_distrib) > 1)
        size = int(fields.get("size", usual))
        factors = {1: 1.0} | {entry.key: entry.value for entry in self.duration_distrib}
        factor = factors[max(key for key in factors if key <= size)]
        if self.type != "Sequential":
            factor /= size
            notes.append(
                f"a parallel batch is worked through in turn, each order taking 1/{size} of its time"
            )
        rule = BatchRule.model_validate({"times": times, **fields}) if times or fields else None
        return TaskBatch(rule, factor, notes)


def _bound(rules: Sequence[_Firing]) -> float:
    """The value at which the batch fires: the least that the rules allow, or for waits else the most."""
    is_size = rules[0].attribute == "size"
    lower = [r.number + (is_size and r.comparison == ">") for r in rules if "<" not in r.comparison]
    return max(*lower, is_size) if lower else 1 if is_size else min(rule.number for rule in rules)


def _set_times(rules: Sequence[_Firing]) -> Iterator[SetTime]:
    """Every full hour of the window. With days alone, their first."""
    days = {rule.value[:3].lower() for rule in rules if rule.attribute == "week_day"}
    if strange := days - set(WEEKDAYS):
        raise InvalidInput(f"a firing rule names {strange.pop()!r}, which is no day of the week")
    limits = [
        (">=" if r.comparison == ">" else r.comparison, r.number)
        for r in rules
        if r.attribute == "daily_hour"
    ]
    hours = [hour for hour in range(24) if all(_COMPARISONS[sign](hour, limit) for sign, limit in limits)]
    if not hours:
        raise InvalidInput("a firing rule on daily_hour holds at no hour of the day; mend its bounds")
    for hour in hours if limits else [0]:
        yield SetTime(at=f"{hour:02}:00", days=tuple(day for day in WEEKDAYS if day in days or not days))


class _Test(Entry):
    attribute: str
    comparison: Literal["in", "<", "<=", "=", ">=", ">"] = Field(
        validation_alias=AliasChoices("comparison", "condition")
    )
    value: str | tuple[str, str]

    def holds(self, value: Feature) -> bool:
        number = number_of(value)
        if isinstance(self.value, tuple):
            low, high = self.value
            return (low == "-inf" or number >= number_of(low)) and (
                high == "inf" or number <= number_of(high)
            )
        if self.comparison in ("=", "in"):
            return label_of(value) == label_of(self.value) or number == number_of(self.value)
        return bool(_COMPARISONS[self.comparison](number, number_of(self.value)))


class Priority(Entry):
    priority_level: int
    rules: list[list[_Test]]

    @property
    def segment(self) -> str:
        return f"priority {self.priority_level}"


def priority_shares(levels: Sequence[Priority], mixes: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Each level's share of the arrivals as a segment, the most urgent first. `mixes` has the attributes."""
    asked = dict.fromkeys(test.attribute for level in levels for rule in level.rules for test in rule)
    for name in (name for name in asked if name not in mixes):
        raise InvalidInput(f"prioritisation_rules: {unknown('case attribute', name, mixes)}")
    levels = sorted(levels, key=lambda level: level.priority_level)
    shares = dict.fromkeys([*(level.segment for level in levels), NO_PRIORITY], 0.0)
    for case, share in zip(*combined([], {name: mixes[name] for name in asked}), strict=True):
        met = (
            level.segment
            for level in levels
            if any(all(test.holds(case[test.attribute]) for test in rule) for rule in level.rules)
        )
        shares[next(met, NO_PRIORITY)] += share
    return shares
