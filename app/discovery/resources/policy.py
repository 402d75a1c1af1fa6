"""Infers the dispatch policy: the priority rule of the queues, and the assignment of work to agents."""

import numpy as np
import polars as pl

from app.discovery.resources.workforce import Workforce
from app.process.model import AssignmentRule, Policy, PriorityRule

_FEWEST_PAIRS, _SMALLEST_SEGMENT = 30, 25
_CLEAR_AGREEMENT, _NOTABLE_WAITING = 0.7, 0.05


def learn_policy(steps: pl.DataFrame, workforce: Workforce) -> Policy:
    """Returns the policy that best explains the order in which work was started.

    `steps` come from `annotated_steps`, and say whether their target `is_delayed` in the model.
    """
    begun = steps.drop_nulls("event")
    segments = _by_least_waiting(begun)
    priority = _priority(begun.drop_nulls("agent"), segments)
    return Policy(
        priority=(priority,),
        assignment=_assignment(begun, priority, workforce),
        segments=segments if priority == "segment" else (),
    )


def _by_least_waiting(begun: pl.DataFrame) -> tuple[str, ...]:
    segments = begun.drop_nulls("segment").group_by("segment").agg(pl.len(), pl.mean("queue").round(3))
    return tuple(segments.filter(pl.col("len") >= _SMALLEST_SEGMENT).sort("queue", "segment")["segment"])


def _priority(begun: pl.DataFrame, segments: tuple[str, ...]) -> PriorityRule:
    """The rule that best explains which of two orders, both waiting, an agent took first."""
    ranks = {segment: rank for rank, segment in enumerate(segments)}
    keys: dict[PriorityRule, pl.Expr] = {
        "fifo": pl.col("ready"),
        "oldest": pl.col("release"),
        "due_date": pl.col("due_at"),
        "profit": -pl.col("value"),
        "segment": pl.col("segment").replace_strict(ranks, default=len(ranks), return_dtype=pl.Int64),
        "shortest_remaining": (pl.col("end") - pl.col("start")).median().over("target", "class"),
    }

    def following(column: str) -> pl.Expr:
        return pl.col(column).shift(-1).over("agent")

    def goes_first(rule: str) -> pl.Expr:
        is_tie = pl.col(rule) == following(rule)
        return (
            pl.when(is_tie)
            .then(pl.col("ready") <= following("ready"))
            .otherwise(pl.col(rule) < following(rule))
        )

    both_waiting = (following("ready") < pl.col("start")) & (following("order") != pl.col("order"))
    keyed = begun.sort("start", "ready").with_columns(key.alias(rule) for rule, key in keys.items())
    pairs = keyed.select(*(goes_first(rule).alias(rule) for rule in keys), counts=both_waiting).filter(
        "counts"
    )
    if len(pairs) < _FEWEST_PAIRS:
        return "fifo"
    agreement = {rule: pairs[rule].fill_null(False).to_numpy().mean() for rule in keys}
    best = max(keys, key=agreement.__getitem__)
    is_clear = agreement[best] > max(agreement["fifo"] + 1 / np.sqrt(len(pairs)), _CLEAR_AGREEMENT)
    return best if is_clear else "fifo"


def _assignment(begun: pl.DataFrame, priority: PriorityRule, workforce: Workforce) -> AssignmentRule:
    """A common queue, unless orders interrupt, or wait for their own agent while a colleague is free."""
    spent = pl.col("delay") + pl.col("queue") + (pl.col("end") - pl.col("start")).fill_null(0)
    beside_the_free = pl.col("delay").filter(~pl.col("is_delayed"))
    if begun.select(beside_the_free.sum() > _NOTABLE_WAITING * spent.sum()).item():
        return "any"
    interrupts = begun["agent"].is_in(list(workforce.interrupted)).sum() > len(begun) / 2
    return "fastest_queue" if interrupts and priority != "fifo" else "first_free"
