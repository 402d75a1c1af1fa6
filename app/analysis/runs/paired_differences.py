"""Which way is better for each measure, and when a difference is one."""

from collections.abc import Iterable
from math import ceil
from typing import Annotated, Literal

from pydantic import Field

from app.analysis.runs.period import PeriodQuestion
from app.analysis.runs.runner import RunResults, VariantRunner
from app.analysis.runs.trace_measures import Measure
from app.core.limits import REPLICATIONS
from app.core.parallel import ParallelMap
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.statistics import Estimate
from app.simulation import Scenario

Verdict = Literal["better", "worse", "indistinguishable"]

_MORE_IS_BETTER = {"profit", "net_profit", "on_time_share", "fulfilled_share", "fulfilled_orders"}
_USUAL, _FIRST_LOOK, _MOST_FOR_PRECISION = 100, 30, 10_000


class PairedQuestion(PeriodQuestion):
    objective: Measure | None = None
    """What to rank by. By default money, or `orders_in_system` where orders have no profit."""
    replications: Annotated[int, Field(ge=2, le=1_000_000), REPLICATIONS] | None = None
    """By default 100. With `precision` it is the most to run, by default 10,000."""
    precision: Annotated[float, Field(gt=0)] | None = None
    """Stop once every difference in the objective is known to within this much, with 95% confidence."""

    def objective_for(self, scenarios: Iterable[Scenario], money: Measure) -> Measure:
        return self.objective or (money if any(map(_earns, scenarios)) else "orders_in_system")


def _earns(scenario: Scenario) -> bool:
    arrivals = scenario.model.arrivals
    return bool(arrivals and arrivals.value) or any(entry.order.profit for entry in scenario.state.orders)


def direction(measure: Measure) -> int:
    return 1 if measure in _MORE_IS_BETTER else -1


def gain(difference: Estimate, measure: Measure) -> Estimate:
    """The difference, turned so that more is better."""
    if direction(measure) > 0:
        return difference
    return Estimate(mean=0 - difference.mean, low=0 - difference.high, high=0 - difference.low)


def verdict(difference: Estimate | None, measure: Measure) -> Verdict:
    if difference is None or difference.low <= 0 <= difference.high:
        return "indistinguishable"
    return "better" if gain(difference, measure).mean > 0 else "worse"


def in_words(difference: Estimate) -> str:
    digits = ",.0f" if abs(difference.mean) >= 100 else ".3g"
    return (
        f"{difference.mean:{digits}} (95% interval {difference.low:{digits}} to {difference.high:{digits}})"
    )


def run_paired(
    study: VariantRunner, question: PairedQuestion, progress: Progress | None, spread: ParallelMap | None
) -> tuple[RunResults, list[str]]:
    """Each look tells how many more replications the precision needs. Also returns warnings."""
    if question.precision is None:
        return study.run(range(question.replications or _USUAL), progress, spread), []
    most, progress = question.replications or _MOST_FOR_PRECISION, progress or ignore_progress
    findings, shown = (
        study.run(range(min(_FIRST_LOOK, most)), progress_between(progress, 0, 0.05), spread),
        0.05,
    )
    while (widest := float(findings.duels.margin[0].max())) > question.precision:
        done = findings.replications
        if done == most:
            return findings, [
                f"After {most:,} replications a difference is known only to within {widest:,.4g}, "
                f"not {question.precision:g}. Allow more replications."
            ]
        # A spread judged from few replications is unsure, so no round is more than four times the last.
        goal = min(ceil(done * max(min(widest / question.precision, 2) ** 2, 1.1)), most)
        reach = shown + (1 - shown) * min(goal / done * (question.precision / widest) ** 2, 0.8)
        findings += study.run(range(done, goal), progress_between(progress, shown, reach), spread)
        shown = reach
    return findings, []
