"""Hybrid A* (Dolgov and others, 2008): exact poses, of which each cell and heading keeps one.

The estimate is the way around the obstacles on a grid, and every pose tries to reach the goal in one Dubins
curve. Vehicles drive equally well both ways, so changing gear is a half turn of the direction of travel.
"""

from heapq import heappop, heappush
from math import inf, pi, tau

import numpy as np

from app.core.compilation import Floats, compiled
from app.jobshop.routing.steering import Pose, Space, advance, dubins, is_clear

Arc = tuple[float, float, float, float, float]
"""The pose at which it begins, its curvature and its length."""

_HEADINGS = 36
_GREED = 1.15  # trades a few percent of length for a far smaller search
_GEAR_CHANGE = 2.0  # costs as much as driving this many turning radii
_MOST_POSES = 1_000_000


@compiled
def search(space: Space, start: Pose, goal: Pose, to_goal: Floats, cell: float) -> Floats:
    """Rows of arcs from `start` to `goal`, or none. `to_goal` holds the grid's distances."""
    step = 1.5 * cell
    sharpest = min(1 / space.turning_radius, pi / 4 / step)
    seen = np.zeros((to_goal.shape[0], to_goal.shape[1], _HEADINGS), np.bool_)
    arcs = [(start[0], start[1], start[2], 0.0, 0.0), (start[0], start[1], start[2] + pi, 0.0, 0.0)]
    parents, frontier = [-1, -1], [(0.0, 0.0, 0), (0.0, 0.0, 1)]
    best, last, ending = inf, -1, (arcs[0], arcs[0], arcs[0])
    while frontier and frontier[0][0] < best and len(arcs) < _MOST_POSES:
        _, cost, index = heappop(frontier)
        x, y, heading = pose = advance(arcs[index][:3], arcs[index][3], arcs[index][4])
        key = int(x / cell), int(y / cell), int(heading % tau / tau * _HEADINGS + 0.5) % _HEADINGS
        if seen[key]:
            continue
        seen[key] = True
        length, curve = _finish(space, pose, goal, best - cost)
        if length < inf:
            best, last, ending = cost + length, index, curve
        for turn, toll in ((0.0, 0.0), (pi, _GEAR_CHANGE * space.turning_radius)):
            for curvature in (0.0, sharpest, -sharpest):
                if is_clear(space, (x, y, heading + turn), curvature, step):
                    end = advance((x, y, heading + turn), curvature, step)
                    spent = cost + toll + step * (1.05 if curvature else 1.0)
                    estimate = spent + _GREED * to_goal[int(end[0] / cell), int(end[1] / cell)]
                    heappush(frontier, (estimate, spent, len(arcs)))
                    arcs.append((x, y, heading + turn, curvature, step))
                    parents.append(index)
    if last < 0:
        return np.zeros((0, 5))
    backwards = [ending[2], ending[1], ending[0]]
    while parents[last] >= 0:
        backwards.append(arcs[last])
        last = parents[last]
    return np.array(backwards[::-1])


@compiled
def _finish(space: Space, pose: Pose, goal: Pose, limit: float) -> tuple[float, tuple[Arc, Arc, Arc]]:
    """The shortest clear Dubins curve to the goal, facing either way. Infinite if none is below `limit`."""
    nothing, sharpest = (0.0, 0.0, 0.0, 0.0, 0.0), 1 / space.turning_radius
    shortest, curve = inf, (nothing, nothing, nothing)
    for facing in (goal[2], goal[2] + pi):
        for first in (sharpest, -sharpest):
            for last in (sharpest, -sharpest):
                into, straight, out_of = dubins(pose, (goal[0], goal[1], facing), first, last)
                if into + straight + out_of >= min(shortest, limit):
                    continue
                second = advance(pose, first, into)
                third = advance(second, 0.0, straight)
                if (
                    is_clear(space, second, 0.0, straight)
                    and is_clear(space, pose, first, into)
                    and is_clear(space, third, last, out_of)
                ):
                    shortest = into + straight + out_of
                    curve = (*pose, first, into), (*second, 0.0, straight), (*third, last, out_of)
    return shortest, curve
