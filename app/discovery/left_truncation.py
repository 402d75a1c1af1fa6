"""Left truncation: an export of the open orders and of those that finished since some date.

Of the orders that came before that date it holds only the slow ones, so they must not count like the rest.
"""

from math import inf

import numpy as np
from numpy.typing import NDArray

from app.core.compilation import Floats
from app.core.exposure import Exposure

_FEWEST_MISSING = 20
_LONGER_THAN_A_PAUSE = 3
_FEW = 0.05
"""While more of the older orders are still open, the newer ones cannot yet show the slow tail."""


def ends_known_from(releases: Floats, ends: Floats, now: float) -> float:
    """The first end, if many would have come before it; else minus infinity. An open order's is infinite.

    How many follows from the Nelson-Aalen estimate with delayed entry.
    """
    times = np.sort(ends[ends < inf])
    if len(times) < _FEWEST_MISSING:
        return -inf
    first = float(times[0])
    if first - releases.min() <= _LONGER_THAN_A_PAUSE * np.diff(times).max():
        return -inf
    known = Exposure.of(releases, ends, first, max(now, float(times[-1])))
    unseen = len(known.entries) - np.searchsorted(known.entries, known.ages, "right")
    at_risk = known.at_risk(known.ages)
    return first if (unseen / np.maximum(at_risk, 1)).sum() >= _FEWEST_MISSING else -inf


def unbiased_orders(releases: Floats, ends: Floats, since: float) -> NDArray[np.bool_]:
    """The orders that came `since` ends are known, if they have had time to finish; else the finished ones.

    In a steady process, those that finish in a period are a fair sample too.
    """
    return releases >= since if has_caught_up(releases, ends, since) else ends < inf


def has_caught_up(releases: Floats, ends: Floats, since: float) -> bool:
    """Whether nearly all orders from before `since` have finished."""
    older = ends[releases < since]
    return bool((older == inf).sum() <= _FEW * len(older))
