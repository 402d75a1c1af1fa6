"""The features of a log's orders as columns, from which effects are learned."""

from collections import Counter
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
class Predictor:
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


def predictors_of(features: list[Features]) -> list[Predictor]:
    """The attributes that could tell something about later orders. `features` are in order of release."""
    predictors = []
    for name, count in Counter(name for known in features for name in known).most_common(_MOST_ATTRIBUTES):
        if count >= _FEWEST_KNOWN:
            rows = np.array([row for row, known in enumerate(features) if name in known])
            labels = pl.Series([label_of(features[row][name]) for row in rows], dtype=pl.String)
            predictors += _readings(name, labels, rows, len(features))
    return predictors


def _readings(name: str, values: pl.Series, rows: Ints, size: int) -> list[Predictor]:
    """A whole number may be an amount or a code, such as a postal code, so it is read in both ways."""
    labels, codes, numbers = values.unique().sort().to_list(), np.full(size, -1), np.full(size, np.nan)
    codes[rows] = values.rank("dense").to_numpy() - 1
    numbers[rows] = np.array([number_of(label) for label in labels])[codes[rows]]
    known, readings = numbers[~np.isnan(numbers)], []
    is_number = len(known) >= 0.95 * len(rows) and len(np.unique(known)) > 2
    if is_number and not _counts_up(known):
        cuts = np.unique(np.quantile(known, [0.2, 0.4, 0.6, 0.8, 0.95]))
        bins = np.where(np.isnan(numbers), -1, np.searchsorted(cuts, numbers))
        readings.append(Predictor(name, bins, numbers=numbers))
    repeats = 1 < len(labels) < 0.9 * len(rows) and max(map(len, labels)) <= _LONGEST_LABEL
    if repeats and not (is_number and (known % 1).any()):
        readings.append(Predictor(name, codes, labels=labels))
    return readings


def _counts_up(numbers: Floats) -> bool:
    """A serial number or a date only tells when the order came, and later ones lie beyond all known."""
    return bool(abs(np.corrcoef(pl.Series(numbers).rank(), np.arange(len(numbers)))[0, 1]) > 0.9)
