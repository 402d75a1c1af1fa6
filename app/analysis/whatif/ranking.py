"""Ranks the scenarios of a comparison, and draws the conclusion that their differences can bear."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

from app.analysis.runs.paired_differences import Verdict, direction, gain, in_words, least_notable, verdict
from app.analysis.runs.runner import RunResults
from app.analysis.runs.trace_measures import MEASURES, Measure
from app.analysis.runs.warm_up import is_learned
from app.analysis.scenarios import unknown_capacity as unknown
from app.analysis.scenarios.builder import ScenarioChanges
from app.analysis.scenarios.changes import Change
from app.core.fields import HOUR, Document
from app.core.statistics import Estimate
from app.process.labels import listed
from app.process.model import Model

_SENSITIVE = 0.5  # of a difference: less capacity must move it by more for the answer to depend on that


class Standing(Document):
    scenario: str
    objective: Estimate | None
    gain: Estimate | None
    """Over the baseline, replication by replication. Above zero is better, whatever the objective."""
    verdict: Verdict
    """Against the baseline."""
    tied_with_best: bool
    """It ranks first, or is not notably different from the first."""
    unknown_capacity: tuple[str, ...] = ()
    """The tasks whose capacity the log does not show, and on which the gain depends."""
    gain_at_least_capacity: Estimate | None = None
    """The gain if unknown capacities are as low as the log allows. With `gain`, it spans the range."""
    inferred_capacity: tuple[str, ...] = ()
    """The tasks whose capacity is inferred, if the effect differs much over its range."""
    gain_range: tuple[float, float] | None = None
    """The least and the most gain over the range of the inferred capacities, if there are any."""
    lead_time_range_seconds: tuple[float, float] | None = None
    """The same for the change in the mean lead time."""


class Difference(Estimate):
    """The scenario less the baseline, replication by replication."""

    scenario: str
    measure: Measure
    verdict: Verdict


@dataclass(frozen=True)
class Ranking:
    model: Model
    names: Sequence[str]
    designs: Sequence[ScenarioChanges]
    """The baseline first."""
    objective: Measure
    results: RunResults
    scarce: RunResults | None
    """The same run with unknown capacities as low as the log allows."""
    inferred: Sequence[RunResults] = ()
    """The same run at each end of the range of the inferred capacities."""

    @cached_property
    def standings(self) -> tuple[Standing, ...]:
        """By mean, except that a lead which the log cannot vouch for goes behind the baseline."""
        values = [self._value(self.results, index, self.objective) for index in range(len(self.names))]
        merits = [direction(self.objective) * value.mean if value else -inf for value in values]
        doubted = [self._is_doubted(index) for index in range(len(merits))]
        merits = [min(own, merits[0]) if doubt else own for own, doubt in zip(merits, doubted, strict=True)]
        order = sorted(range(len(merits)), key=lambda index: -merits[index])

        def standing(index: int) -> Standing:
            difference = self._difference(self.results, index, self.objective)
            at_least = self._difference(self.scarce, index, self.objective) if index else None
            behind = self.results.pairwise_differences.estimate(index, order[0])
            is_behind = verdict(behind, self.objective, values[order[0]]) == "worse"
            span, sign = self._span(index, self.objective), direction(self.objective)
            gains = span and sorted(sign * end for end in span)
            return Standing(
                scenario=self.names[index],
                objective=values[index],
                gain=difference and gain(difference, self.objective),
                verdict=self._verdict(index, self.objective),
                tied_with_best=behind is not None and (not is_behind or (doubted[index] and not order[0])),
                unknown_capacity=self._unknown[index],
                gain_at_least_capacity=at_least and gain(at_least, self.objective),
                inferred_capacity=self._inferred[index],
                gain_range=(gains[0], gains[1]) if gains else None,
                lead_time_range_seconds=self._span(index, "lead_time_seconds"),
            )

        return tuple(map(standing, order))

    def differences(self) -> Iterator[Difference]:
        for index, name in enumerate(self.names[1:], 1):
            for measure in MEASURES:
                if found := self._difference(self.results, index, measure):
                    own = self._verdict(index, measure)
                    yield Difference(scenario=name, measure=measure, verdict=own, **dict(found))

    def conclusion(self) -> str:
        doubts = [*self._doubts(), *self._ranges()]
        if all(self._unknown[1:]) and not self.standings[0].unknown_capacity:
            return " ".join(doubts)
        return " ".join([*doubts, *self._findings()])

    def _value(self, results: RunResults, index: int, measure: Measure) -> Estimate | None:
        return results.variants[index].measures.estimate(MEASURES.index(measure))

    def _difference(self, results: RunResults | None, index: int, measure: Measure) -> Estimate | None:
        return results.variants[index].differences.estimate(MEASURES.index(measure)) if results else None

    def _verdict_in(self, results: RunResults, index: int, measure: Measure) -> Verdict:
        return verdict(self._difference(results, index, measure), measure, self._value(results, 0, measure))

    def _verdict(self, index: int, measure: Measure) -> Verdict:
        """It must hold over the whole range of an unknown capacity, and not reverse over an inferred one."""
        found = self._verdict_in(self.results, index, measure)
        if measure == "labour_cost":
            return found
        if self._unknown[index] and self.scarce and self._verdict_in(self.scarce, index, measure) != found:
            return "indistinguishable"
        if {found, *(self._verdict_in(end, index, measure) for end in self.inferred)} >= {"better", "worse"}:
            return "indistinguishable"
        # In a learned model, fewer people can seem faster: who had the easy cases, or what age predicts.
        is_saving = measure == "net_profit" and not self._unknown[index]
        return "indistinguishable" if found == "better" and self._cuts(index) and not is_saving else found

    def _is_doubted(self, index: int) -> bool:
        is_weak = bool(self._unknown[index]) or self._cuts(index)
        return is_weak and self._verdict(index, self.objective) == "indistinguishable"

    def _own_changes(self, index: int) -> tuple[list[Change], list[Change]]:
        """What the scenario adds to the baseline's changes, and which of those it lacks."""
        own, usual = self.designs[index].changes, self.designs[0].changes
        return [c for c in own if c not in usual], [c for c in usual if c not in own]

    def _cuts(self, index: int) -> bool:
        """Whether it only takes capacity from a learned model."""
        added, dropped = self._own_changes(index)
        is_plain = not dropped and self.designs[index].policy == self.designs[0].policy
        return bool(added) and is_plain and all(map(unknown.takes_capacity, added)) and is_learned(self.model)

    @cached_property
    def _unknown(self) -> list[tuple[str, ...]]:
        """By scenario, the tasks of unknown capacity that it restaffs, or whose capacity moves its result."""

        def tasks(index: int) -> tuple[str, ...]:
            added, dropped = self._own_changes(index)
            own = unknown.unknown_tasks_of(self.model, unknown.restaffed(self.model, added + dropped))
            is_moved = any(self._is_sensitive(index, m) for m in (self.objective, "lead_time_seconds"))
            return tuple(own or (unknown.hidden_queues(self.model) if is_moved else ()))

        return [(), *map(tasks, range(1, len(self.names)))]

    def _is_sensitive(self, index: int, measure: Measure) -> bool:
        usual, scarce = (self._difference(results, index, measure) for results in (self.results, self.scarce))
        if usual is None or scarce is None:
            return False
        gap = max(scarce.low - usual.mean, usual.mean - scarce.high)
        notable = least_notable(measure, self._value(self.results, 0, measure))
        return gap > max(notable, _SENSITIVE * abs(usual.mean))

    def _span(self, index: int, measure: Measure) -> tuple[float, float] | None:
        """The least and the most difference over the range of the inferred capacities."""
        runs = (self.results, *self.inferred) if index else ()
        means = [found.mean for results in runs if (found := self._difference(results, index, measure))]
        return (min(means), max(means)) if len(means) > 1 else None

    def _is_wide(self, index: int, measure: Measure) -> bool:
        """Whether there is an effect somewhere in the range, and its size depends on where."""
        span, usual = self._span(index, measure), self._difference(self.results, index, measure)
        verdicts = {self._verdict_in(results, index, measure) for results in (self.results, *self.inferred)}
        if not span or not usual or verdicts == {"indistinguishable"}:
            return False
        notable = least_notable(measure, self._value(self.results, 0, measure))
        return span[1] - span[0] > max(notable, _SENSITIVE * abs(usual.mean))

    @cached_property
    def _inferred(self) -> list[tuple[str, ...]]:
        tasks = tuple(unknown.inferred_tasks(self.model))
        return [
            tasks if any(self._is_wide(index, m) for m in (self.objective, "lead_time_seconds")) else ()
            for index in range(len(self.names))
        ]

    def _ranges(self) -> Iterator[str]:
        indexes = [index for index, tasks in enumerate(self._inferred) if tasks]
        if not indexes:
            return
        names = listed([self.names[index] for index in indexes])
        cause = unknown.is_inferred(self.model, self._inferred[indexes[0]])
        yield f"The size of the effect of {names} is uncertain, because {cause}."
        for index in indexes[:3]:
            name = self.names[index]
            if self._is_wide(index, "lead_time_seconds") and (span := self._span(index, "lead_time_seconds")):
                yield f"Over its range, {name!r} changes the lead time by {_in_hours(*span)}."
            elif span := self._span(index, self.objective):
                measure = self.objective.replace("_", " ")
                yield f"Over its range, {name!r} changes the {measure} by {span[0]:+,.2f} to {span[1]:+,.2f}."

    def _doubts(self) -> Iterator[str]:
        indexes = [index for index, tasks in enumerate(self._unknown) if tasks]
        if not indexes:
            return
        tasks = dict.fromkeys(task for index in indexes for task in self._unknown[index])
        names = listed([self.names[index] for index in indexes])
        yield f"The log cannot tell what {names} would do, because {unknown.is_unknown(self.model, tasks)}."
        for index in indexes[:3]:
            ends = [self._difference(r, index, "lead_time_seconds") for r in (self.results, self.scarce)]
            if ends[0] and ends[1]:
                low, high = sorted((ends[0].mean, ends[1].mean))
                yield (
                    f"Over the capacities that it allows, {self.names[index]!r} changes the lead time by "
                    f"{_in_hours(low, high)}."
                )
        yield unknown.ADVICE

    def _findings(self) -> Iterator[str]:
        (best, *others), measure = self.standings, self.objective.removesuffix("_seconds").replace("_", " ")
        if best.objective is None:
            yield f"No scenario has a figure for {measure}. Lengthen the horizon, or change the objective."
            return
        others = [other for other in others if not other.unknown_capacity] or others
        tied = ", ".join(repr(other.scenario) for other in others if other.tied_with_best)
        alike = (
            f"cannot be told apart from {tied} in {self.results.replications:,} replications, "
            "or differs too little to matter"
        )
        if all(other.tied_with_best for other in others):
            yield f"On {measure}, {best.scenario!r} {alike}."
            return
        yield f"On {measure}, {best.scenario!r} does best."
        if best.gain and best.verdict == "better":
            yield f"It is better than {self.names[0]!r} by {in_words(best.gain, self.objective)}."
        if tied:
            yield f"It {alike}."


def _in_hours(low: float, high: float) -> str:
    return f"{low / HOUR:+,.1f} to {high / HOUR:+,.1f} hours"
