"""What-ifs against the truth: the twin learns from a simulated company's log, and predicts changes to it.

The companies share no code with the product. A change *matters* if it moves the true mean lead time by an
hour or more, and is *nil* below six minutes. A miss is *flagged* if the checkers' capacity is called unknown.
Apart from that, a case is *ranged* if the conclusion calls its size uncertain and gives a range.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import polars as pl

from app.analysis import ComparisonRequest, compare, learn
from app.core.fields import HOUR, WEEK
from app.discovery import Discovery, discover
from app.process.log import EVENT_SCHEMA, ORDER_SCHEMA, Log
from app.process.state import State
from benchmarks import Figures, companies
from benchmarks.companies import truth
from benchmarks.companies.design import Company, company
from benchmarks.cuts import PROTOCOLS, cached, data_set
from benchmarks.data import NoData

_SEEDS = range(16, 32)  # not among those that the method was developed on
_REPLICATIONS = 100
_NEWEST_ORDERS = 5000  # of a real log; capacity is learned from no more visits than that
_MATTERS, _NIL, _NONE_PREDICTED = 1.0, 0.1, 0.5  # hours


class Case(NamedTuple):
    seed: int
    change: str
    true: float
    predicted: float
    basis: str
    range: tuple[float, float] | None

    @property
    def is_in_range(self) -> bool:
        return self.range is not None and self.range[0] <= self.true <= self.range[1]

    def is_within(self, least: float, most: float) -> bool:
        return least <= self.predicted / self.true <= most


def run() -> Figures:
    return simulated_companies(map(company, _SEEDS)) | real_logs()


def simulated_companies(firms: Iterable[Company]) -> Figures:
    cases, figures = list[Case](), Figures()
    for firm in firms:
        own = cases_of(firm)
        effects = "; ".join(map(_in_words, own))
        figures[f"{firm.seed}: {firm.record}, {firm.traits}"] = f"{own[0].basis}: {effects}"
        cases += own
    matter = [case for case in cases if abs(case.true) >= _MATTERS]
    missed = [case for case in matter if not case.is_within(0.6, 1.5)]
    nil = [case for case in cases if abs(case.true) < _NIL]
    ranged = [case for case in matter if case.range]
    return figures | {
        "cases_that_matter": len(matter),
        "share_within_0.6_to_1.5": 1 - len(missed) / len(matter),
        "share_within_0.8_to_1.25": sum(case.is_within(0.8, 1.25) for case in matter) / len(matter),
        "missed_and_flagged": sum(case.basis == "unknown" for case in missed),
        "missed_and_not_flagged": sum(case.basis != "unknown" for case in missed),
        "of_those_ranged": sum(case.basis != "unknown" and case in ranged for case in missed),
        "of_those_with_the_truth_in_range": sum(c.basis != "unknown" and c.is_in_range for c in missed),
        "ranged_cases_that_matter": len(ranged),
        "ranges_that_hold_the_truth": sum(case.is_in_range for case in ranged),
        "nil_cases": len(nil),
        "nil_cases_ranged": sum(case.range is not None for case in nil),
        "nil_cases_with_an_effect_predicted": sum(abs(case.predicted) >= _NONE_PREDICTED for case in nil),
    }


def _in_words(case: Case) -> str:
    span = " [{:+.1f} to {:+.1f}]".format(*case.range) if case.range else ""
    return f"{case.predicted:+.1f}{span} ({case.true:+.1f})"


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
    comparison = compare(found.model, State(exported_at), _request(found))
    predicted = {
        d.scenario: d.mean / HOUR for d in comparison.differences if d.measure == "lead_time_seconds"
    }
    source = [
        path.read_text(encoding="utf-8") for path in sorted(Path(companies.__file__).parent.glob("*.py"))
    ]
    _, *effects = cached("company", (firm.seed, source), lambda: truth.true_effects(firm))
    basis = found.model.capacities["Check"].basis
    ranges = {
        standing.scenario: (span[0] / HOUR, span[1] / HOUR)
        for standing in comparison.ranking
        if standing.inferred_capacity and (span := standing.lead_time_range_seconds)
    }
    return [
        Case(firm.seed, change, float(effect), predicted[change], basis, ranges.get(change))
        for change, effect in zip(truth.CHANGES, effects, strict=True)
    ]


def _request(found: Discovery) -> ComparisonRequest:
    pools = {task.id: task.agents for task in found.model.tasks}
    checker, clerk = min(pools["Check"]), min(pools["Confirm delivery"])
    changes: tuple[dict[str, object], ...] = (
        {"type": "demand", "factor": truth.MORE_DEMAND},
        {"type": "agent_added", "agent": checker},
        {"type": "agent_out", "agent": checker, "count": 1},
        {"type": "agent_added", "agent": clerk},
    )
    return ComparisonRequest.model_validate(
        {
            "scenarios": [
                {"name": name, "changes": [change | {"start": 0}]}
                for name, change in zip(truth.CHANGES, changes, strict=True)
            ],
            "warm_up": truth.WARM_UP_WEEKS * WEEK,
            "horizon": truth.MEASURED_WEEKS * WEEK,
            "replications": _REPLICATIONS,
            "points": 2,
        }
    )
