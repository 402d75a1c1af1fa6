"""The features of a log's orders as columns, from which effects are learned."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.process.features import NO_FEATURES, Features, features_of, label_of, number_of
from app.process.log import terms_in
from app.process.orders import OrderTerms

_NEWEST_ORDERS, _MOST_ATTRIBUTES, _FEWEST_KNOWN = 20_000, 100, 40
_LONGEST_LABEL = 200


@dataclass(frozen=True)
class Covariate:
    """One attribute, read as labels or as numbers. Arrays have an entry for each order."""

    attribute: str
    codes: Ints
    """An index into `labels`, or the number's bin. -1 where it is unknown."""
    labels: list[str] | None = None
    numbers: Floats | None = None


def order_features(orders: pl.DataFrame) -> list[Features]:
    """By order. The oldest of a long log have none, as they would hardly count."""
    rows = orders.tail(_NEWEST_ORDERS).select("customer", "attributes", "lines").iter_rows(named=True)
    newest = [features_of(OrderTerms(**terms)) if (terms := terms_in(row)) else NO_FEATURES for row in rows]
    return [NO_FEATURES] * (len(orders) - len(newest)) + newest


def covariates_of(features: list[Features]) -> list[Covariate]:
    """The attributes that could tell something about later orders. `features` are in order of release."""
    covariates = []
    for name, count in Counter(name for known in features for name in known).most_common(_MOST_ATTRIBUTES):
        if count >= _FEWEST_KNOWN:
            labels = [label_of(known[name]) if name in known else None for known in features]
            parsed = {label: number_of(label) for label in set(labels)}
            numbers = np.array([parsed[label] for label in labels])
            known = numbers[~np.isnan(numbers)]
            # A whole number may be an amount or a code, such as a postal code, so it is read in both ways.
            if is_number := len(known) >= 0.95 * count and len(np.unique(known)) > 2:
                covariates += as_numbers(name, numbers)
            if not (is_number and (known % 1).any()):
                covariates += as_labels(name, labels)
    return covariates


def flags_of(features: list[Features]) -> list[Covariate]:
    """The attributes that have one value or none, such as a column that says "Rush" or is blank."""
    values = Counter((name, label_of(value)) for known in features for name, value in known.items())
    kinds = Counter(name for name, _ in values)
    return [
        Covariate(name, np.array([name in known for known in features]) - 1, labels=[label])
        for (name, label), count in values.most_common()
        if kinds[name] == 1 and _FEWEST_KNOWN <= count < min(len(features), _NEWEST_ORDERS)
    ][:_MOST_ATTRIBUTES]


def as_numbers(name: str, numbers: Floats) -> list[Covariate]:
    """The covariate, if the numbers vary and do not merely count up. NaN is unknown."""
    known = numbers[~np.isnan(numbers)]
    if not len(known) or not np.ptp(known) or _counts_up(known):
        return []
    cuts = np.unique(np.quantile(known, [0.2, 0.4, 0.6, 0.8, 0.95]))
    cuts = (
        cuts[cuts < known.max()] if cuts[0] < known.max() else known[known < known.max()].max(keepdims=True)
    )
    return [Covariate(name, np.where(np.isnan(numbers), -1, np.searchsorted(cuts, numbers)), numbers=numbers)]


def as_labels(name: str, values: Sequence[str | None]) -> list[Covariate]:
    """The covariate, if its labels vary and yet repeat, as those of an id would not."""
    column = pl.Series(values, dtype=pl.String)
    labels = column.drop_nulls().unique().sort().to_list()
    if not 1 < len(labels) < 0.9 * column.count() or max(map(len, labels)) > _LONGEST_LABEL:
        return []
    return [Covariate(name, column.rank("dense").fill_null(0).to_numpy().astype(int) - 1, labels=labels)]


def _counts_up(numbers: Floats) -> bool:
    """A serial number or a date only tells when the order came, and later ones lie beyond all known."""
    return bool(abs(np.corrcoef(pl.Series(numbers).rank(), np.arange(len(numbers)))[0, 1]) > 0.9)
