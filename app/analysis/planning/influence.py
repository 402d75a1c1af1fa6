"""How much of the open orders' remaining time any schedule can influence."""

from dataclasses import replace

import numpy as np

from app.analysis.runs.warm_up import is_learned
from app.analysis.scenarios.horizon import patient_horizon
from app.analysis.scenarios.unknown_capacity import hidden_queues, is_unknown
from app.process.model import UNLIMITED, Model, Policy
from app.process.state import State
from app.simulation import Scenario, replicate, set_up

_REPLICATIONS, _ENOUGH_ORDERS = 50, 1000
_SLIGHT = 0.1
"""Where plans can save less of the remaining time, users are told not to expect much of one."""


def influence_share(model: Model, state: State, seed: int) -> float | None:
    """The share of their remaining time that the orders would save with no queues and no setups.

    The rest is work, outside delay and time off shift. None if no order can be finished.
    """
    if not state.orders:
        return None
    patient = tuple(replace(e, order=e.order.model_copy(update={"lost_at": None})) for e in state.orders)
    state = replace(state, orders=patient)
    plenty = tuple(a.model_copy(update={"count": UNLIMITED}) if a.count else a for a in model.agents)
    nodes = tuple(n.model_copy(update={"setup": None}) if n.id in model.setups else n for n in model.nodes)
    replications = range(min(_ENOUGH_ORDERS // len(patient) + 1, _REPLICATIONS))
    horizon, watch = patient_horizon(model, state), [entry.order.id for entry in patient]
    usual, unhindered = (
        replicate(
            set_up(Scenario(each, state, horizon, seed, watch=watch, arrivals_until=0)), replications
        ).completions
        for each in (model, model.replace(nodes=nodes, agents=plenty, policy=Policy()))
    )
    releases = [max((entry.order.released_at - state.as_of).total_seconds(), 0) for entry in patient]
    done = np.isfinite(usual) & np.isfinite(unhindered)
    total = (usual - releases)[done].sum()
    return float(np.clip(1 - (unhindered - releases)[done].sum() / total, 0, 1)) if total > 0 else None


def influence_warnings(model: Model, share: float | None) -> tuple[str, ...]:
    """Warns where a learned model leaves a schedule next to nothing to work on."""
    if share is None or share >= _SLIGHT or not is_learned(model):
        return ()
    hidden = hidden_queues(model)
    doubt = f" The delays may hide queues, as {is_unknown(model, hidden)}." if hidden else ""
    return (
        f"A schedule can influence only {share:.0%} of these orders' remaining time. "
        f"In this model the rest is work, outside delay and time off shift.{doubt}",
    )
