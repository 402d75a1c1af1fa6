"""The members of the stack that are not simulated: the direct models and recent history."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.analysis.prediction.clock import WeeklyClock
from app.analysis.prediction.direct import Direct
from app.analysis.prediction.features import Features
from app.analysis.prediction.levels import LEVELS
from app.analysis.prediction.recent import LeadTimeCurve
from app.core.compilation import Floats
from app.core.fields import WEEK
from app.process.predictor import LONGEST_LEVELS, DirectModel, RecentHistory

_REACH = 3
"""No time left exceeds this multiple of the slow orders' lead time, or of the order's age if greater."""


@dataclass(frozen=True)
class Members:
    weekly_pace: tuple[float, ...]
    history: RecentHistory
    new_orders: DirectModel
    open_orders: DirectModel

    @cached_property
    def clock(self) -> WeeklyClock:
        return WeeklyClock(self.weekly_pace)

    @cached_property
    def direct(self) -> dict[bool, Direct]:
        """For new orders (True), and for open ones."""
        return {True: Direct(self.new_orders), False: Direct(self.open_orders)}

    def quantiles(self, features: Features, is_new: bool) -> tuple[Floats, Floats]:
        """By row and level, the seconds left according to the direct model, and to recent history."""
        week, ages = features.since_monday, features.measured.get("now.age", np.zeros(len(features)))
        lived = self.clock.operational((week - ages) % WEEK, ages)
        history = LeadTimeCurve.stored_in(self.history).time_left(lived)
        direct = self.direct[is_new].quantiles(features)
        # Where most orders are censored, the tails are extrapolated, and could reach centuries.
        reach = _REACH * np.maximum(lived[:, None], np.interp(LEVELS, LONGEST_LEVELS, self.history.longest))
        direct, history = (self.clock.real(week[:, None], np.minimum(q, reach)) for q in (direct, history))
        return direct, history
