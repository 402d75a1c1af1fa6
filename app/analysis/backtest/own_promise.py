"""Compares the twin's promises with the company's own, at the same share kept."""

import numpy as np

from app.analysis.backtest.scores import Actuals
from app.core.compilation import Floats
from app.core.fields import DAY, HOUR, Document

_FEWEST_PROMISES = 20


class OwnPromise(Document):
    orders: int
    """The new orders with a `promised_at` that has passed."""
    kept: float
    """The share of them that were done by then."""
    mean_seconds: float
    """From release to the company's date."""
    twin_mean_seconds: float | None
    """The same for the twin's dates, all scaled by the least factor that keeps as many. Null if none does."""


def compare_promises(actual: Actuals, own: Floats, twin: Floats) -> OwnPromise | None:
    """`own` and `twin` are seconds from release, and `own` is NaN without a promise. None if there are few.

    A date that lies ahead is left out even if it is kept already: only the kept ones would be known.
    """
    has_come = (own >= 0) & (own <= actual.watched)
    if has_come.sum() < _FEWEST_PROMISES:
        return None
    took, own, twin = actual.took[has_come], own[has_come], np.maximum(twin[has_come], 1)
    kept = int((took <= own).sum())
    scaled = np.inf
    if kept and np.isfinite(twin).all():
        scaled = float(np.sort(took / twin)[kept - 1] * twin.mean())
    return OwnPromise(
        orders=len(own),
        kept=kept / len(own),
        mean_seconds=float(own.mean()),
        twin_mean_seconds=scaled if scaled < np.inf else None,
    )


def promise_verdict(own: OwnPromise) -> str:
    text = f"The company's own promises were kept {own.kept:.0%} of the time."
    if own.twin_mean_seconds is None:
        return f"{text} The twin's dates cannot be compared with them."
    saved = own.mean_seconds - own.twin_mean_seconds
    unit, size = ("days", DAY) if own.mean_seconds >= 2 * DAY else ("hours", HOUR)
    gap = f"{abs(saved) / size:.1f} {unit} {'sooner' if saved > 0 else 'later'}"
    return (
        f"{text} Kept as often, the twin's are {'no sooner' if gap.startswith('0.0 ') else gap} on average."
    )
