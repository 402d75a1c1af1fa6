"""The performance measures of a period as documents: in total, by step and agent, and as time series."""

from collections.abc import Iterator, Sequence
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from app.analysis.runs.runner import Variant, VariantStatistics
from app.analysis.runs.trace_measures import LOADS, MEASURES, TOTAL_SERIES
from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.core.statistics import Estimate, quantiles_of
from app.process.graph import Timed
from app.simulation import Setup

Figure = TypeVar("Figure")

_MOST_VALUES = 10_000_000


class Measures(Document, Generic[Figure]):
    """Shares are of the open orders and those released in the period, each followed to its end."""

    profit: Figure
    """Of the orders that were fulfilled or lost in the period."""
    labour_cost: Figure
    net_profit: Figure
    """Profit less labour cost."""
    on_time_share: Figure | None
    """Of those with a due date. Null if there are none."""
    fulfilled_share: Figure | None
    lost_share: Figure | None
    fulfilled_orders: Figure
    """In the period, as are the lost ones."""
    lost_orders: Figure
    lead_time_seconds: Figure | None
    """The mean of the orders released in the period and not lost; without arrivals, also of the open ones."""
    orders_in_system: Figure
    """The mean over time."""
    preemptions: Figure


class Load(Document, Generic[Figure]):
    """The load on a task, a delay or an agent. The waits are means per visit; null without visits."""

    id: str
    visits: Figure
    preemptions: Figure | None
    utilisation: Figure | None
    """Time at work over time on shift. For a task, the share that it takes of its agents' time."""
    queue_length: Figure
    """The orders that wait, as a mean over time."""
    queueing_seconds: Figure | None
    """Waiting while somebody who does the task is on shift, but busy."""
    off_shift_seconds: Figure | None
    """Waiting while nobody who does the task is on shift, also in the middle of the work."""
    outside_seconds: Figure | None
    """Waiting that no agent could have shortened: for a customer, a carrier."""


class Series(Document):
    """One value for each of the answer's `instants`. Losses and profit are totals since the first."""

    measure: Literal["orders_in_system", "lost_orders", "lost_value", "profit", "queue_length", "utilisation"]
    step: str | None = None
    agent: str | None = None
    mean: tuple[float | None, ...]
    """Utilisation is that since the instant before, and null where the agent was not on shift."""
    low: tuple[float | None, ...]
    high: tuple[float | None, ...]
    """With `low`, the 95% confidence interval of the mean. Both only repeat the mean where a single
    replication had a value, since that gives no interval."""
    quantiles: tuple[tuple[float | None, ...], ...]
    """A line for each requested quantile: the prediction band of single replications."""


class Performance(Measures[Estimate]):
    steps: tuple[Load[Estimate], ...]
    """The tasks and delays."""
    agents: tuple[Load[Estimate], ...]
    series: tuple[Series, ...]


def require_room_for_series(variants: Sequence[Variant], levels: Sequence[float]) -> None:
    rosters = [variant.roster for variant in variants]
    lines = sum(len(TOTAL_SERIES) + len(roster.capacity) + len(roster.agent_capacity) for roster in rosters)
    # The samples that the quantiles are taken from need about as much memory as ten lines of the result.
    if lines * len(rosters[0].instants) * (len(levels) + 10) > _MOST_VALUES:
        raise InvalidInput(f"{lines:,} series would not fit in memory; ask for fewer points or quantiles")


def instants_of(variant: Variant) -> tuple[Instant, ...]:
    return tuple(map(variant.setup.instant, variant.roster.instants.tolist()))


def performance_of(setup: Setup, statistics: VariantStatistics, levels: Sequence[float]) -> dict[str, Any]:
    """The fields of a `Performance`."""
    steps, agents = loads_of(setup, statistics)
    measures = {name: statistics.measures.estimate(index) for index, name in enumerate(MEASURES)}
    return measures | {"steps": steps, "agents": agents, "series": tuple(_series(setup, statistics, levels))}


def loads_of(
    setup: Setup, statistics: VariantStatistics
) -> tuple[tuple[Load[Estimate], ...], tuple[Load[Estimate], ...]]:
    """Of the steps, and of the agents."""

    def load(row: int, name: str) -> Load[Estimate]:
        figures = {figure: statistics.loads.estimate(row, column) for column, figure in enumerate(LOADS)}
        return Load[Estimate].model_validate({"id": name, **figures})

    agents = enumerate(setup.agents, len(setup.nodes))
    return tuple(load(*step) for step in _steps(setup)), tuple(load(*agent) for agent in agents)


def _steps(setup: Setup) -> list[tuple[int, str]]:
    nodes = setup.scenario.model.node
    return [(row, name) for row, name in enumerate(setup.nodes) if isinstance(nodes[name], Timed)]


def _series(setup: Setup, statistics: VariantStatistics, levels: Sequence[float]) -> Iterator[Series]:
    nodes, running = len(TOTAL_SERIES), statistics.series
    queues = nodes + len(setup.nodes)
    rows = {row: {"measure": name} for row, name in enumerate(TOTAL_SERIES)}
    rows |= {nodes + row: {"measure": "queue_length", "step": name} for row, name in _steps(setup)}
    for first, measure in ((queues, "queue_length"), (queues + len(setup.agents), "utilisation")):
        rows |= {row: {"measure": measure, "agent": name} for row, name in enumerate(setup.agents, first)}
    means = np.where(running.count > 0, running.mean, np.nan)
    for row, subject in rows.items():
        if row < len(means):
            mean, margin = means[row], np.where(running.count[row] > 1, running.margin[row], 0)
            lines = {"mean": _line(mean), "low": _line(mean - margin), "high": _line(mean + margin)}
            bands = tuple(map(_line, quantiles_of(statistics.samples[:, row].astype(float), levels)))
            yield Series.model_validate({**subject, **lines, "quantiles": bands})


def _line(values: Floats) -> list[float | None]:
    return [value if value == value else None for value in (values.astype(float).round(4) + 0.0).tolist()]
