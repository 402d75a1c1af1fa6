"""Moves the wait before a parallel block into its branches, where each may be a queue of its own.

With end times alone, a block seems to begin only when its quickest branch ends.
"""

from collections.abc import Collection, Mapping

import polars as pl

_WAITS = ("delay", "queue", "unexplained")


def from_the_split(steps: pl.DataFrame, branches: Mapping[str, str]) -> pl.DataFrame:
    """The steps with each branch enabled when its block was. `branches` gives the split of each entry."""
    if not branches:
        return steps
    is_split = pl.col("target").is_in(list(branches.values()))
    blocks = steps.filter(is_split).drop_nulls("ready")
    blocks = blocks.select("order", "enabled", *_WAITS, split="target", entered="ready")
    entries = steps.with_columns(
        split=pl.col("source").replace_strict(branches, default=None), entered="enabled"
    )
    keys = ["order", "split", "entered"]
    joined = entries.join(blocks.unique(keys), on=keys, how="left", suffix="_before", maintain_order="left")
    waits = (
        pl.when(is_split)
        .then(0.0)
        .otherwise(pl.col(name) + pl.col(f"{name}_before").fill_null(0))
        .alias(name)
        for name in _WAITS
    )
    return joined.with_columns(*waits, enabled=pl.coalesce("enabled_before", "enabled")).select(steps.columns)


def closed_again(
    opened: pl.DataFrame, steps: pl.DataFrame, branches: Mapping[str, str], queued: Collection[str]
) -> pl.DataFrame:
    """`opened`, with the original `steps` for each block that begins with none of the `queued` tasks."""
    entries = set(steps.filter(pl.col("target").is_in(list(queued)))["source"])
    splits = set(branches.values()) - {branches.get(entry) for entry in entries}
    unchanged = [entry for entry, split in branches.items() if split in splits]
    is_kept = steps["target"].is_in(list(splits)) | steps["source"].is_in(unchanged)
    return opened.with_columns(steps[name].zip_with(is_kept, opened[name]) for name in ("enabled", *_WAITS))
