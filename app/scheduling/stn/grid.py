"""Chooses the time step, and refuses one that would make the model too large."""

import numpy as np

from app.core.compilation import NONE
from app.core.errors import InvalidInput
from app.core.fields import DAY, HOUR, MINUTE
from app.scheduling.problem import Problem

_MOST_COEFFICIENTS = 1_500_000
_USUAL_STEP = 15 * MINUTE
_ROUND_STEPS = (
    *(1, 5, 15, 30),
    *(minutes * MINUTE for minutes in (1, 2, 5, 10, 15, 20, 30)),
    *(hours * HOUR for hours in (1, 2, 3, 4, 6, 8, 12)),
    *(days * DAY for days in (1, 2, 4, 7, 14, 28)),
)


def time_step_for(problem: Problem, wanted: float | None) -> int:
    """By default the step that loses nothing, or else the finest that fits, from a quarter of an hour up."""
    step = int(np.ceil(wanted or max(problem.grain, _USUAL_STEP)))
    size = _coefficients(problem, step)
    if size <= _MOST_COEFFICIENTS:
        return step
    coarser = (int(round_step) for round_step in _ROUND_STEPS if round_step > step)
    fitting = next((s for s in coarser if _coefficients(problem, s) <= _MOST_COEFFICIENTS), None)
    if fitting is None:
        raise InvalidInput("these orders are too many for stn at any time_step; use the solver 'auto'")
    if wanted:
        raise InvalidInput(
            f"a time_step of {step} seconds gives a grid of about {size:,.0f} coefficients, and stn can take "
            f"{_MOST_COEFFICIENTS:,}; a time_step of {fitting} seconds would fit, or use the solver 'auto'"
        )
    return fitting


def _coefficients(problem: Problem, time_step: float) -> float:
    """An estimate: each start is in the balances on both sides, and in every slot that its work covers."""
    data, steps = problem.shop, problem.shop.steps
    slots = np.maximum(data.orders["deadline"][steps["order"]] - problem.earliest[1], 0) / time_step + 1
    covered = np.where(data.modes["agent"] == NONE, 0, np.ceil(data.modes["work"] / time_step))
    so_far = np.concatenate([[0], np.cumsum(covered + 3)])
    each_slot = so_far[steps["first_mode"] + steps["mode_count"]] - so_far[steps["first_mode"]]
    return float(slots @ (each_slot + 2 * steps["predecessor_count"] + 4 * steps["last"]))
