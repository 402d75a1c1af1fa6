"""Mines the control flow as a directly-follows graph in which a block of parallel branches is one state.

Each branch is such a graph again. A model built this way cannot deadlock, and replays every order that it was
learned from.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from app.discovery.mining.concurrency import parallel_blocks
from app.discovery.training_log import TrainingLog


@dataclass(frozen=True)
class Block:
    split: str
    merge: str
    activities: list[str]


@dataclass
class Flow:
    start: str
    end: str
    final: tuple[str, ...] = ()
    """The activities with which orders are known to end."""
    blocks: dict[str, Block] = field(default_factory=dict)
    """By the id of the split."""
    branches: dict[str, str] = field(default_factory=dict)
    """For the entry of each branch, its split."""
    entries: dict[str, str] = field(default_factory=dict)
    """For each state, the entry of the branch that it lies on; the start if it lies on none."""
    steps: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A row for each move from `source` to `target`; the target is null while the order waits for it.

    `enabled` is when the source was done, `ready` when nothing but agents held the target up, `start` when
    it began. `event` is the target's row if it is an activity, and `share` the chance that the move is real.
    `through` is the last event that can have come before the move.
    """

    def branch_of(self, state: str) -> str:
        return self.entries.get(state, state)

    def exit_of(self, state: str) -> str:
        split = self.branches.get(self.branch_of(state))
        return self.blocks[split].merge if split else self.end


def mine_flow(
    history: TrainingLog, events: pl.DataFrame, new_id: Callable[[str], str], *, sequential: bool = False
) -> Flow:
    """Returns the directly-follows graph with every order's moves through it.

    `events` are the training log's, with `event` numbers and with `idle_until` from `with_idle_times`.
    A `sequential` flow has no parallel branches.
    """
    flow = Flow(new_id("start"), new_id("end"), history.final)
    last_events = events.group_by("order").agg(through=pl.max("event").cast(pl.Int64))
    traces = history.orders.join(last_events, on="order", maintain_order="left").select(
        "order",
        "open",
        "watched_until",
        "through",
        trace="order",
        enabled="release",
        entry=pl.lit(flow.start),
    )
    flow.steps = _mine(flow, events.with_columns(trace="order"), traces, flow.end, new_id, sequential)
    return flow


def _mine(
    flow: Flow,
    events: pl.DataFrame,
    traces: pl.DataFrame,
    leaves_by: str,
    new_id: Callable[[str], str],
    sequential: bool = False,
) -> pl.DataFrame:
    blocks = {}
    for branches in () if sequential else parallel_blocks(events):
        number = len(flow.blocks) + 1
        block = Block(new_id(f"split {number}"), new_id(f"merge {number}"), [a for b in branches for a in b])
        flow.blocks[block.split], blocks[block.split] = block, branches
    state_of = {activity: split for split in blocks for activity in flow.blocks[split].activities}
    state = pl.col("activity").replace(state_of) if state_of else pl.col("activity")
    alone = pl.when(~pl.col("state").is_in(list(blocks))).then("event")
    events = events.with_columns(state=state).with_columns(run=pl.struct("trace", "state", alone).rle_id())
    runs = _runs(events, traces, list(blocks))

    flow.entries |= dict.fromkeys(runs["state"].unique(), traces["entry"][0])

    steps = [_moves(runs), *_last_moves(runs, traces, leaves_by, list(blocks))]
    for split, branches in blocks.items():
        whole = runs.filter(pl.col("state") == split, ~pl.col("is_last") | (pl.col("open") < 0.02))
        whole = whole if len(whole) else runs.filter(pl.col("state") == split)
        for number, branch in enumerate(branches, 1):
            entry = new_id(f"{split}, branch {number}")
            flow.branches[entry] = split
            inner = whole.select(
                "order",
                "watched_until",
                through="last_event",
                trace="run",
                enabled="ready",
                entry=pl.lit(entry),
                open=pl.lit(0.0),
            )
            own = events.filter(pl.col("activity").is_in(branch)).with_columns(trace="run")
            own = own.join(inner, on="trace", how="semi", maintain_order="left")
            steps.append(_mine(flow, own, inner, flow.blocks[split].merge, new_id))
    return pl.concat(steps, how="diagonal_relaxed")


def _runs(events: pl.DataFrame, traces: pl.DataFrame, splits: list[str]) -> pl.DataFrame:
    """One row for each activity or pass through a block."""
    done = pl.col("end").cum_max().over("trace")
    return (
        events.group_by("run", maintain_order=True)
        .agg(
            pl.first("trace", "state", "event"),
            pl.min("start", "idle_until"),
            end=pl.coalesce("end", "start").max(),
            first_event=pl.min("event").cast(pl.Int64),
            last_event=pl.max("event").cast(pl.Int64),
            running=pl.col("end").has_nulls(),
        )
        .join(traces, on="trace", maintain_order="left")
        .with_columns(
            source=pl.coalesce(pl.col("state").shift().over("trace"), "entry"),
            enabled=pl.max_horizontal("enabled", done.shift().over("trace")),
            done=done,
            is_last=pl.col("trace").is_last_distinct(),
            event=pl.when(~pl.col("state").is_in(splits)).then("event"),
        )
        .with_columns(ready=pl.max_horizontal("enabled", "idle_until"))
    )


def _moves(runs: pl.DataFrame) -> pl.DataFrame:
    return runs.select(
        "order",
        "source",
        "enabled",
        "ready",
        "start",
        "event",
        through=pl.col("first_event") - 1,
        target="state",
        share=pl.lit(1.0),
    )


def _last_moves(
    runs: pl.DataFrame, traces: pl.DataFrame, leaves_by: str, splits: list[str]
) -> list[pl.DataFrame]:
    """Each trace has either left, or is waiting for a move that is not known yet."""
    last = runs.filter("is_last").select("trace", "state", "done", "running")
    last = traces.join(last, on="trace", how="left", maintain_order="left").with_columns(
        source=pl.coalesce("state", "entry"), enabled=pl.coalesce("done", "enabled")
    )
    left = last.select(
        "order",
        "source",
        "enabled",
        "through",
        ready="enabled",
        start="enabled",
        target=pl.lit(leaves_by),
        share=1 - pl.col("open"),
    )
    waiting = last.filter(~pl.col("running"), ~pl.col("state").is_in(splits))
    waiting = waiting.select("order", "source", "enabled", "through", start="watched_until", share="open")
    return [left.filter(pl.col("share") > 0.02), waiting.filter(pl.col("share") > 0.02)]
