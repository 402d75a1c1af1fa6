"""Pairs lifecycle transitions: an activity's start row and completion row become one event."""

import json

import polars as pl

STARTS = ["start", "started", "begin"]
_ABORTS = ["ate_abort", "pi_abort", "abort_activity", "abort_case", "withdraw"]
_NO_WORK = ["schedule", "assign", "reassign", "suspend", "resume", "autoskip", "manualskip"]
STANDARD_TRANSITIONS = [*STARTS, *_ABORTS, *_NO_WORK, "complete", "completed", "end"]

_STEP = pl.col("lifecycle").str.to_lowercase().fill_null("complete")


def pair_transitions(rows: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """Pairs starts with completions, first in, first out, and returns the events and warnings.

    The oldest open start gets each completion: first among one agent's rows, then among anybody's.
    """
    rows = rows.with_columns(
        at=pl.coalesce("completed_at", "started_at"), opens=_STEP.is_in(STARTS), row=pl.int_range(pl.len())
    )
    work = rows.filter(~_STEP.is_in(_NO_WORK))
    left_out = rows.height - work.height
    is_whole = pl.col("started_at").is_not_null() & pl.col("completed_at").is_not_null() & ~pl.col("opens")
    events, waiting = [work.filter(is_whole)], work.filter(~is_whole).sort("at", ~pl.col("opens"), "row")
    for keys in (["order_id", "activity", "instance", "agent"], ["order_id", "activity", "instance"]):
        paired, waiting = _pair(waiting, keys)
        events.append(paired)
    left_out += waiting.filter(_STEP.is_in(_ABORTS)).height
    events.append(
        waiting.filter(~_STEP.is_in(_ABORTS)).with_columns(
            started_at=pl.when("opens").then("at"),
            completed_at=pl.when(~pl.col("opens")).then("at"),
        )
    )
    warning = (
        f"Rows that neither start nor end work (such as schedule or suspend) were left out: {left_out:,}."
    )
    return pl.concat(events).sort("row"), [warning] if left_out else []


def _pair(rows: pl.DataFrame, keys: list[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The events that pair up within `keys`, and the rows left over."""
    # A completion finds nothing open exactly when starts minus completions reaches a new low below zero.
    turns = (
        rows.with_columns(balance=(2 * pl.col("opens").cast(pl.Int64) - 1).cum_sum().over(keys))
        .with_columns(low=pl.col("balance").cum_min().over(keys).clip(upper_bound=0))
        .filter(pl.col("low") == pl.col("low").shift(fill_value=0).over(keys))
        .with_columns(turn=pl.int_range(pl.len()).over(*keys, "opens"))
    )
    pairs = turns.filter(~pl.col("opens")).join(
        turns.filter("opens"), on=[*keys, "turn"], suffix="_start", nulls_equal=True
    )
    both = zip(pairs["attributes_start"], pairs["attributes"], strict=True)
    events = pairs.with_columns(
        started_at="at_start",
        completed_at="at",
        agent=pl.col("agent") if "agent" in keys else pl.coalesce("agent", "agent_start"),
        attributes=pl.Series([_merged(*pair) for pair in both], dtype=pl.String),
    )
    used = pl.concat([pairs["row"], pairs["row_start"]])
    return events.select(rows.columns), rows.filter(~pl.col("row").is_in(used.implode()))


def _merged(at_start: str | None, at_end: str | None) -> str | None:
    if at_start is None or at_end is None or at_start == at_end:
        return at_end or at_start
    return json.dumps(json.loads(at_start) | json.loads(at_end), ensure_ascii=False, separators=(",", ":"))
