"""The warm-up that a run needs when its log ends drained, as an export of finished orders does."""

from math import ceil
from typing import NamedTuple

import numpy as np

from app.analysis.scenarios.horizon import patient_horizon
from app.analysis.scenarios.overload import peak_load
from app.core.fields import WEEK, YEAR
from app.process.model import Model
from app.process.state import State
from app.simulation import Kernel, Scenario, replicate, set_up

_PILOT_ORDERS, _MOST_ORDERS, _LONGEST = 300, 50_000, 2 * YEAR
_PILOTS = range(8)
"""A state counts as drained only against the emptiest of these, so that a quiet day is not taken for one."""


class WarmUp(NamedTuple):
    seconds: float
    lead_time: float
    """The mean, in seconds."""
    open_orders: float
    """How many are open after it, on average."""


def is_learned(model: Model) -> bool:
    """Whether its parameters come from a log. Only then do tasks have a usual wait."""
    return bool(model.capacities) or any(task.usual_wait is not None for task in model.tasks)


def warm_up_for(model: Model, state: State) -> WarmUp | None:
    """None unless the state holds far fewer orders than the model ever does, and nothing vouches for it."""
    arrivals = model.arrivals
    is_live = (
        not state.inferred or state.agents or any(e.order.released_at > state.as_of for e in state.orders)
    )
    if is_live or not arrivals or not arrivals.demand_factor or not is_learned(model):
        return None
    gap, empty = (
        arrivals.interarrival.mean / arrivals.demand_factor,
        State(state.as_of, timezone=state.timezone),
    )
    longest = min(_MOST_ORDERS * gap, _LONGEST)
    until = min(_whole_weeks(_PILOT_ORDERS * gap), longest)
    pilot = Scenario(model, empty, until + patient_horizon(model, empty), arrivals_until=until)
    exits = Kernel(set_up(pilot), tracing=True).trace(0).exits
    lead_times = exits["ended_at"] - exits["released_at"]
    # An overloaded model holds ever more orders, so it takes more to show that the state has too few.
    enough = (len(state.orders) + 2) * (10 if peak_load(model).load > 1 else 2)
    if not len(exits) or lead_times.mean() / gap < enough:  # Little's law
        return None
    seconds = min(_whole_weeks(float(np.quantile(lead_times, 0.95))), ceil(longest))
    totals = replicate(set_up(Scenario(model, empty, seconds)), _PILOTS).totals
    held = totals["orders"] - totals["fulfilled"] - totals["lost"]
    return WarmUp(seconds, float(lead_times.mean()), float(held.mean())) if held.min() > enough else None


def _whole_weeks(seconds: float) -> float:
    return max(ceil(seconds / WEEK), 1) * WEEK
