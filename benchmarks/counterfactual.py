"""What-ifs against the truth: the twin learns from a simulated company's log, and predicts changes to it.

The companies share no code with the product. A change *matters* if it moves the true mean lead time by an
hour or more, and is *nil* below six minutes. A miss is *flagged* if the capacity in question is called
unknown, or the model has a doubt. Apart from that, a case is *ranged* if the conclusion calls its size
uncertain and gives a range.

`--parts` chooses among `PARTS`. `--data` takes the seeds of workshops, or `blind` for those that are scored
once and never used in development; it leaves out the other companies and the real logs.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from app.analysis import ComparisonRequest, compare, learn
from app.core.fields import HOUR, WEEK
from app.discovery import discover
from app.process.log import EVENT_SCHEMA, ORDER_SCHEMA, Log
from app.process.model import Model
from app.process.state import State
from benchmarks import Figures, companies, workshop_twins
from benchmarks.companies import futures, truth
from benchmarks.companies.design import Company, company
from benchmarks.companies.workshops import workshop
from benchmarks.cuts import PROTOCOLS, cached, data_set
from benchmarks.data import NoData
from benchmarks.workshop_twins import WorkshopTwin

PARTS = ("steady", "real", "effects", "dates", "commits", "plans")

_SEEDS = range(16, 32)  # not among those that the method was developed on
_DEVELOPMENT_WORKSHOPS, _BLIND_WORKSHOPS = range(10), range(7002, 7010)
_REPLICATIONS = 100
_NEWEST_ORDERS = 5000  # of a real log; capacity is learned from no more visits than that
_MATTERS, _NIL, _NONE_PREDICTED = 1.0, 0.1, 0.5  # hours


class Case(NamedTuple):
    change: str
    true: float
    predicted: float
    basis: str
    is_flagged: bool
    range: tuple[float, float] | None

    @property
    def is_in_range(self) -> bool:
        return self.range is not None and self.range[0] <= self.true <= self.range[1]

    def is_within(self, least: float, most: float) -> bool:
        return least <= self.predicted / self.true <= most


def run(data: Sequence[str] = (), parts: Sequence[str] = ()) -> Figures:
    if unknown := {*parts} - {*PARTS} or {name for name in data if not name.isdecimal()} - {"blind"}:
        raise SystemExit(f"{min(unknown)!r} is not a seed, 'blind', or one of {', '.join(PARTS)}")
    parts, figures = parts or (PARTS[2:] if data else PARTS), Figures()
    if "steady" in parts:
        figures |= simulated_companies(map(company, _SEEDS))
    if "real" in parts:
        figures |= real_logs()
    if scored := [part for part in PARTS[2:] if part in parts]:
        seeds = [seed for name in data for seed in (_BLIND_WORKSHOPS if name == "blind" else [int(name)])]
        twins = [WorkshopTwin(workshop(seed)) for seed in seeds or _DEVELOPMENT_WORKSHOPS]
        for part in scored:
            own = _effects(twins) if part == "effects" else getattr(workshop_twins, part)(twins)
            figures |= {f"{part}: {name}": value for name, value in own.items()}
    return figures


def simulated_companies(firms: Iterable[Company]) -> Figures:
    return _scores({f"{firm.seed}: {firm.record}, {firm.traits}": cases_of(firm) for firm in firms})


def _effects(twins: Iterable[WorkshopTwin]) -> Figures:
    return _scores({twin.name: _cases(twin.model, "Make", futures.true_effects(twin.shop)) for twin in twins})


def _scores(by_company: dict[str, list[Case]]) -> Figures:
    figures: Figures = {
        name: f"{own[0].basis}: {'; '.join(map(_in_words, own))}" for name, own in by_company.items()
    }
    cases = [case for own in by_company.values() for case in own]
    matter = [case for case in cases if abs(case.true) >= _MATTERS]
    missed = [case for case in matter if not case.is_within(0.6, 1.5)]
    nil = [case for case in cases if abs(case.true) < _NIL]
    ranged = [case for case in matter if case.range]
    return figures | {
        "cases_that_matter": len(matter),
        "share_within_0.6_to_1.5": 1 - len(missed) / len(matter),
        "share_within_0.8_to_1.25": sum(case.is_within(0.8, 1.25) for case in matter) / len(matter),
        "missed_and_flagged": sum(case.is_flagged for case in missed),
        "missed_and_not_flagged": sum(not case.is_flagged for case in missed),
        "of_those_ranged": sum(not case.is_flagged and case in ranged for case in missed),
        "of_those_with_the_truth_in_range": sum(not c.is_flagged and c.is_in_range for c in missed),
        "ranged_cases_that_matter": len(ranged),
        "ranges_that_hold_the_truth": sum(case.is_in_range for case in ranged),
        "nil_cases": len(nil),
        "nil_cases_ranged": sum(case.range is not None for case in nil),
        "nil_cases_with_an_effect_predicted": sum(abs(case.predicted) >= _NONE_PREDICTED for case in nil),
    }


def _in_words(case: Case) -> str:
    span = " [{:+.1f} to {:+.1f}]".format(*case.range) if case.range else ""
    return f"{case.predicted:+.1f}{span} ({case.true:+.1f}){' flagged' * case.is_flagged}"


def real_logs() -> Figures:
    """How much of each real log's waiting stays a delay, at a late cut of the accuracy benchmark."""
    figures = Figures()
    for name in (name for name, protocol in PROTOCOLS.items() if protocol.is_real):
        try:
            data = data_set(name)
        except NoData:
            continue
        cut = data.cuts(3)[-1]
        newest = data.actuals.orders.filter(pl.col("release") <= cut.timestamp()).tail(_NEWEST_ORDERS)
        is_kept = pl.col("order_id").is_in(newest["order_id"].implode())
        log = Log(data.log.events.filter(is_kept), data.log.orders.filter(is_kept))
        report = discover(log, as_of=cut, timezone=data.known.timezone).report
        bases = Counter(capacity.basis for capacity in report.capacities.values())
        figures[f"{name}_delay_share"] = report.delay_share
        figures |= {f"{name}_tasks_{basis}": count for basis, count in sorted(bases.items())}
    return figures


def cases_of(firm: Company) -> list[Case]:
    """The true and the predicted effect of each change, in hours."""
    events, exported_at = truth.event_log(firm)
    events = events.with_columns(attributes=None).cast(EVENT_SCHEMA)
    found = learn(Log(events, pl.DataFrame(schema=ORDER_SCHEMA)), as_of=exported_at)
    source = [
        path.read_text(encoding="utf-8") for path in sorted(Path(companies.__file__).parent.glob("*.py"))
    ]
    _, *effects = cached("company", (firm.seed, source), lambda: truth.true_effects(firm))
    return _cases(found.model, "Check", effects)


def _cases(model: Model, task: str, effects: Iterable[float]) -> list[Case]:
    """`effects` are the true ones of the first of `truth.CHANGES`, which restaff `task`."""
    assert model.learned_until
    comparison = compare(model, State(model.learned_until), _request(model, task))
    predicted = {
        d.scenario: d.mean / HOUR for d in comparison.differences if d.measure == "lead_time_seconds"
    }
    basis = model.capacities[task].basis if task in model.capacities else "unknown"
    ranges = {
        standing.scenario: (span[0] / HOUR, span[1] / HOUR)
        for standing in comparison.ranking
        if standing.inferred_capacity and (span := standing.lead_time_range_seconds)
    }
    is_flagged = basis == "unknown" or bool(model.doubts)
    return [
        Case(change, float(effect), predicted.get(change, 0.0), basis, is_flagged, ranges.get(change))
        for change, effect in zip(truth.CHANGES, effects, strict=False)
    ]


def _request(model: Model, task: str) -> ComparisonRequest:
    """A model that has fallen back on lead times alone has nobody to add or take away."""
    first = {task.id: min(task.agents) for task in model.tasks}
    changes: list[dict[str, object]] = [{"type": "demand", "factor": truth.MORE_DEMAND}]
    if agent := first.get(task):
        changes += [
            {"type": "agent_added", "agent": agent},
            {"type": "agent_out", "agent": agent, "count": 1},
        ]
    if clerk := first.get("Confirm delivery"):
        changes.append({"type": "agent_added", "agent": clerk})
    return ComparisonRequest.model_validate(
        {
            "scenarios": [
                {"name": name, "changes": [change | {"start": 0}]}
                for name, change in zip(truth.CHANGES, changes, strict=False)
            ],
            "warm_up": truth.WARM_UP_WEEKS * WEEK,
            "horizon": truth.MEASURED_WEEKS * WEEK,
            "replications": _REPLICATIONS,
            "points": 2,
        }
    )
