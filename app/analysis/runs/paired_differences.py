"""Significance of paired differences between variants, and sequential sampling to a given precision."""

from collections.abc import Iterable
from math import ceil, inf
from typing import Annotated, Literal

from pydantic import Field

from app.analysis.runs.period import PeriodQuestion
from app.analysis.runs.runner import RunResults, VariantRunner
from app.analysis.runs.trace_measures import Measure
from app.core.fields import HOUR
from app.core.limits import REPLICATION_CEILING, REPLICATIONS
from app.core.parallel import ParallelMap
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.statistics import Estimate
from app.simulation import Scenario

Verdict = Literal["better", "worse", "indistinguishable"]

_MORE_IS_BETTER = {"profit", "net_profit", "on_time_share", "fulfilled_share", "fulfilled_orders"}
# With common random numbers even a trifle is significant, so a verdict also needs a size that matters.
_NOTABLE: dict[Measure, tuple[float, float]] = {  # the least share of the baseline's value, and amount
    **dict.fromkeys(("profit", "labour_cost", "net_profit"), (0.001, 0.005)),
    **dict.fromkeys(("on_time_share", "fulfilled_share", "lost_share"), (0, 0.002)),
    **dict.fromkeys(("fulfilled_orders", "lost_orders", "preemptions"), (0.005, 0.1)),
    "lead_time_seconds": (0.01, 1),
    "orders_in_system": (0.01, 0.01),
}
_USUAL, _FIRST_ROUND, _MOST_FOR_PRECISION = 100, 30, 10_000


class PairedQuestion(PeriodQuestion):
    objective: Measure | None = None
    """What to rank by. By default money, or `orders_in_system` where orders have no profit."""
    replications: Annotated[int, Field(ge=2), REPLICATIONS, REPLICATION_CEILING] | None = None
    """By default 100. With `precision` it is the most to run, by default 10,000."""
    precision: Annotated[float, Field(gt=0)] | None = None
    """Stop once every difference in the objective is known to within this much, with 95% confidence."""

    def objective_for(self, scenarios: Iterable[Scenario], money: Measure) -> Measure:
        return self.objective or (money if any(map(_earns, scenarios)) else "orders_in_system")


def _earns(scenario: Scenario) -> bool:
    arrivals = scenario.model.arrivals
    return bool(arrivals and arrivals.value) or any(entry.order.profit for entry in scenario.state.orders)


def direction(measure: Measure) -> int:
    """1 if more of the measure is better, and otherwise -1."""
    return 1 if measure in _MORE_IS_BETTER else -1


def gain(difference: Estimate, measure: Measure) -> Estimate:
    """The difference, with its sign chosen so that more is better."""
    if direction(measure) > 0:
        return difference
    return Estimate(
        mean=0 - difference.mean, low=0 - difference.high, high=0 - difference.low, samples=difference.samples
    )


def least_notable(measure: Measure, baseline: Estimate | None) -> float:
    """The smallest difference that matters."""
    share, amount = _NOTABLE[measure]
    return max(share * abs(baseline.mean) if baseline else 0, amount)


def verdict(difference: Estimate | None, measure: Measure, baseline: Estimate | None = None) -> Verdict:
    """`better` or `worse` if the difference is large enough to matter, and its interval excludes zero."""
    if difference is None or not difference.has_interval or difference.low <= 0 <= difference.high:
        return "indistinguishable"
    if abs(difference.mean) < least_notable(measure, baseline):
        return "indistinguishable"
    return "better" if gain(difference, measure).mean > 0 else "worse"


def in_words(difference: Estimate, measure: Measure) -> str:
    size, unit = (HOUR, " hours") if measure == "lead_time_seconds" else (1, "")
    mean, low, high = (value / size for value in (difference.mean, difference.low, difference.high))
    digits = ",.0f" if abs(mean) >= 100 else ".3g"
    return f"{mean:{digits}}{unit} (95% interval {low:{digits}} to {high:{digits}})"


def run_paired(
    runner: VariantRunner,
    question: PairedQuestion,
    progress: Progress | None,
    parallel_map: ParallelMap | None,
) -> tuple[RunResults, list[str]]:
    """Runs a fixed number of replications, or rounds of them until the `precision` is reached.

    Returns the results, and a warning if it was not reached.
    """
    if question.precision is None:
        return runner.run(range(question.replications or _USUAL), progress, parallel_map), []
    most, progress = question.replications or _MOST_FOR_PRECISION, progress or ignore_progress
    results, shown = (
        runner.run(range(min(_FIRST_ROUND, most)), progress_between(progress, 0, 0.05), parallel_map),
        0.05,
    )
    while (widest := _widest_margin(results)) > question.precision:
        done = results.replications
        if done == most:
            known = f"is known only to within {widest:,.4g}, not {question.precision:g}"
            known = known if widest < inf else "rests on only one of them"
            return results, [f"After {most:,} replications a difference {known}. Allow more replications."]
        # A variance from few replications is unreliable, so no round is more than four times the last.
        goal = min(ceil(done * max(min(widest / question.precision, 2) ** 2, 1.1)), most)
        reach = shown + (1 - shown) * min(goal / done * (question.precision / widest) ** 2, 0.8)
        results += runner.run(range(done, goal), progress_between(progress, shown, reach), parallel_map)
        shown = reach
    return results, []


def _widest_margin(results: RunResults) -> float:
    """The largest half-width among the differences from the baseline that any replication had a value for."""
    return float(
        results.pairwise_differences.margin[0].max(where=results.pairwise_differences.count[0] > 0, initial=0)
    )
