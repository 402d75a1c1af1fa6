"""Encodes working calendars for CP-SAT, as the allowed starts for each elapsed duration.

Work pauses between shifts, so the time from its start to its end depends on the start. But it takes few
values (the work alone, with a night, with a weekend), and each becomes an interval of fixed length.
"""

from math import inf

import numpy as np
from ortools.sat.python.cp_model import Domain

from app.core.compilation import NONE
from app.process.timetable import ALWAYS
from app.scheduling.problem import Problem


def timings(problem: Problem, mode: int, setup: float = 0) -> dict[int, Domain]:
    """By length, the starts that give it. Both are in units of the problem's grain."""
    data, grain = problem.shop, problem.grain
    agent, calendar, work, *_ = data.modes[mode].item()
    work += setup
    if calendar == ALWAYS or (work == 0 and agent == NONE):
        return {int(work // grain): Domain(0, int(problem.horizon // grain))}
    spans = data.spans[data.bounds[calendar] : data.bounds[calendar + 1]]
    if not len(spans):
        return {}
    # On the clock of working time, the length changes where the start or the end enters a shift.
    opens = np.append(spans["before"], spans["before"][-1] + spans["end"][-1] - spans["start"][-1])
    cuts = np.unique(np.concatenate([opens, opens - work + grain]).clip(opens[0], opens[-1]))
    span = spans[np.searchsorted(opens, cuts[:-1], "right") - 1]
    firsts = span["start"] + cuts[:-1] - span["before"]
    lasts = firsts + np.diff(cuts) - grain
    lengths = problem.times_of(mode, firsts, setup)[1] - firsts
    stretches = (np.column_stack([firsts, lasts]) // grain).astype(int)
    return {
        int(length // grain): Domain.from_intervals(stretches[lengths == length].tolist())
        for length in np.unique(lengths[lengths < inf])
    }
