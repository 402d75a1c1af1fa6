"""Scores predicted quantiles against right-censored actuals, by pinball loss and coverage."""

from dataclasses import dataclass

import numpy as np

from app.core.compilation import Floats
from app.core.fields import Document
from app.core.statistics import pinball_loss


class Score(Document):
    pinball_loss_seconds: float
    """Averaged over the quantiles. It is lowest for a predictor that is both sharp and calibrated."""
    median_error_seconds: float
    """How far the predicted median was off, on average."""
    coverage: tuple[float | None, ...]
    """For each quantile, the share of orders done by then. Null if no such date has come yet."""


@dataclass(frozen=True)
class Actuals:
    """What really happened, in seconds from each prediction."""

    took: Floats
    """Infinite where the order has not finished."""
    watched: Floats
    """Until the end of what is known."""

    def losses(self, predicted: Floats, levels: Floats) -> Floats:
        """Pinball loss by order and level."""
        return pinball_loss(self.took, predicted, levels, self.watched)

    def coverage(self, predicted: Floats) -> list[float | None]:
        """The share of dates kept, by level. Future dates are left out: only the kept ones would be known."""
        has_come = predicted <= self.watched[:, None]
        kept = has_come & (self.took[:, None] <= predicted + 0.001)
        return [
            k / n if n else None for k, n in zip(kept.sum(0).tolist(), has_come.sum(0).tolist(), strict=True)
        ]

    def score(self, quantiles: Floats, median: Floats, levels: Floats) -> Score:
        return Score(
            pinball_loss_seconds=float(self.losses(quantiles, levels).mean()),
            median_error_seconds=2 * float(self.losses(median[:, None], np.array([0.5])).mean()),
            coverage=tuple(self.coverage(quantiles)),
        )
