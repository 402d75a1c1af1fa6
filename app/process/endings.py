"""The activities that finish or cancel an order, as a user names them or as a source's events declare them.

A source that knows, such as an order table, says so in an attribute of its events. The declaration is then
stored and exported with them, and holds even while no order has got that far.
"""

import json

import polars as pl

from app.core.fields import Document, Name

FINISHING_ACTIVITY, CANCELLING_ACTIVITY = "finishing_activity", "cancelling_activity"


class Endings(Document):
    finishing: tuple[Name, ...] = ()
    """The first of these activities finishes an order. Until then it is open, however long it is inactive."""
    cancelling: tuple[Name, ...] = ()
    """These activities close an order without finishing it."""


def declare_ending(events: pl.DataFrame, activity: str, kind: str = FINISHING_ACTIVITY) -> pl.DataFrame:
    """Returns the events, with the first of each order declaring that `activity` finishes an order.

    With `CANCELLING_ACTIVITY` as `kind`, it declares that the activity cancels one.
    """
    alone = json.dumps({kind: activity}, ensure_ascii=False, separators=(",", ":"))
    own = pl.col("attributes")
    joined = pl.lit(alone[:-1] + ",") + own.str.slice(1)
    declared = pl.when(own.is_null() | (own == "{}")).then(pl.lit(alone)).otherwise(joined)
    is_first = pl.col("order_id").is_first_distinct()
    return events.with_columns(attributes=pl.when(is_first).then(declared).otherwise(own))


def endings_in(events: pl.DataFrame, named: Endings | None = None) -> Endings:
    """The `named` activities of each kind, or else those that the events declare."""

    def declared(kind: str) -> tuple[str, ...]:
        texts = events["attributes"].filter(events["attributes"].str.contains(f'"{kind}"', literal=True))
        return tuple(sorted(filter(None, texts.unique().str.json_path_match(f"$.{kind}").unique())))

    named = named or Endings()
    return Endings(
        finishing=named.finishing or declared(FINISHING_ACTIVITY),
        cancelling=named.cancelling or declared(CANCELLING_ACTIVITY),
    )
