"""Rounds a problem to the whole seconds that the solvers work in.

Rounding against the plan keeps every plan feasible, but may lose the best one. So bounds come from a
relaxation, in which every time is rounded in the plan's favour.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from app.core.compilation import Floats, Rows
from app.process.timetable import ALWAYS
from app.scheduling.problem import ProblemData, ends_at, profits_fall

_NOISE = 1e-6

_Round = Callable[[Floats], Floats]


def restricted(exact: ProblemData) -> ProblemData:
    """Work takes longer, and shifts and seats are open for less time."""
    data = _rounded(exact, _up, _down)
    for step in data.steps[data.under_way]:  # work under way that fitted its seat still does
        seat = data.seats[step["seat"]]
        if seat["closes_at"] < inf:
            end = ends_at(data.spans, data.bounds, data.modes[step["running"]], 0.0)
            seat["closes_at"] = max(seat["closes_at"], end)
    return data


def relaxed(exact: ProblemData) -> ProblemData | None:
    """A problem whose optimum is at least the exact one's. None if whole seconds lose nothing."""
    times = [exact.modes["work"], exact.orders["ready_at"], exact.spans["start"], exact.spans["end"]]
    times += [exact.seats["opens_at"], exact.seats["closes_at"], exact.modes["setup"], exact.changeovers]
    if all(map(_are_whole, times)) and _peaks_on_whole_seconds(exact.orders):
        return None
    data = _rounded(exact, _down, _up)
    # An order that is done sooner than it really could be must not earn less for it.
    for sooner, later in (("late", "final"), ("due", "late"), ("early", "due")):
        profits = data.orders[f"{sooner}_profit"]
        np.maximum(profits, data.orders[f"{later}_profit"], out=profits)
    return data


def _rounded(exact: ProblemData, begin: _Round, close: _Round) -> ProblemData:
    """`begin` rounds work and the times at which something becomes possible, `close` those when it ends."""
    orders, modes, seats, spans = map(np.copy, (exact.orders, exact.modes, exact.seats, exact.spans))
    orders["ready_at"], orders["deadline"] = begin(orders["ready_at"]), np.floor(orders["deadline"])
    modes["work"], modes["setup"] = begin(modes["work"]), begin(modes["setup"])
    running = exact.steps["running"][exact.under_way]
    modes["calendar"][running[modes["work"][running] == 0]] = ALWAYS  # nothing is left to wait for a shift
    seats["opens_at"], seats["closes_at"] = begin(seats["opens_at"]), close(seats["closes_at"])
    spans["start"], spans["end"] = begin(spans["start"]), close(spans["end"])
    lengths = spans["end"] - spans["start"]
    spans["before"] = np.cumsum(lengths) - lengths
    return exact._replace(
        orders=orders, modes=modes, seats=seats, spans=spans, changeovers=begin(exact.changeovers)
    )


def _peaks_on_whole_seconds(orders: Rows) -> bool:
    """Where waiting pays, the best time to finish is one of an order's dates, or just after it is due."""
    dates = (orders[name] for name in ("earliest_at", "due_at", "lost_at"))
    rises_when_late = (orders["late_profit"] > orders["due_profit"]).any()
    return profits_fall(orders) or (all(map(_are_whole, dates)) and not rises_when_late)


def _are_whole(seconds: Floats) -> bool:
    return np.array_equal(_up(seconds), _down(seconds))


def _up(seconds: Floats) -> Floats:
    return np.ceil(seconds - _NOISE) + 0.0  # the sum turns a negative zero into zero


def _down(seconds: Floats) -> Floats:
    return np.floor(seconds + _NOISE)
