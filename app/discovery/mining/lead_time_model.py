"""The simplest model of a log: an order waits for its whole lead time, then a closing activity ends it."""

import numpy as np
import polars as pl

from app.core.statistics import censored_quantiles
from app.discovery.mining.graph_builder import unused_ids
from app.discovery.state.outcomes import Outcomes
from app.process.distributions import Empirical, Fixed
from app.process.graph import Delay, Edge, End, Exclusive, Parallel, Start, Task
from app.process.model import Agent, Model, Policy

_LEVELS = (np.arange(200) + 0.5) / 200
_NEWEST_ORDERS = 2000
_NEVER = 1e-9


def lead_time_model(model: Model, past: Outcomes) -> Model:
    """Returns `model` with one delay, of the Kaplan-Meier lead times, in place of its flow.

    The other activities stay on a branch beside the delay, so that their events are still understood and
    leave an order's place to its age.
    """
    orders = past.unbiased.tail(_NEWEST_ORDERS)
    lead_times = censored_quantiles(*past.lead_time_samples(orders), _LEVELS)
    activities = [task.id for task in model.tasks]
    closing = _closing_activities(past, activities)
    others = [name for name in activities if name not in closing]
    start, split, wait, progress, done, merge, last, end, anyone = map(
        unused_ids(activities),
        ("start", "split", "lead time", "in progress", "done", "merge", "last step", "end", "anyone"),
    )
    pairs = [(start, split), (split, wait), (wait, merge), (split, progress), (done, merge), (merge, last)]
    pairs += [*((name, progress) for name in others), *((name, end) for name in closing)]
    return model.replace(
        nodes=(
            Start(id=start),
            *(Parallel(id=name) for name in (split, merge)),
            Delay(id=wait, duration=Empirical(values=tuple(np.maximum(lead_times, 0).round(3).tolist()))),
            *(Exclusive(id=name) for name in (progress, done, last)),
            *(Task(id=name, agents=(anyone,), duration=Fixed(value=0)) for name in activities),
            End(id=end),
        ),
        edges=(
            *(Edge(source=source, target=target) for source, target in pairs),
            Edge(source=progress, target=done, probability=1 - _NEVER * len(others)),
            *(Edge(source=progress, target=name, probability=_NEVER) for name in others),
            *(Edge(source=last, target=name, probability=1 / len(closing)) for name in closing),
        ),
        agents=(Agent(id=anyone, count=100_000),),
        calendars={},
        policy=Policy(),
    )


def _closing_activities(past: Outcomes, activities: list[str]) -> list[str]:
    """Those with which at least one in twenty of the finished orders ended, and the commonest in any case."""
    finished = past.orders.filter(pl.col("end").is_finite(), pl.col("last_activity").is_in(activities))
    counts = finished["last_activity"].value_counts(name="n")
    common = counts.filter(pl.col("n") >= pl.min_horizontal(pl.sum("n") / 20, pl.max("n")))
    return common["last_activity"].sort().to_list() or activities[-1:]
