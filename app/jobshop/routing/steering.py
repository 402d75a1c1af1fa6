"""The geometry of a vehicle that cannot turn on the spot: arcs, and whether they keep clear."""

from math import atan2, cos, hypot, inf, sin, sqrt, tau
from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, compiled, shared

Pose = tuple[float, float, float]
"""x, y and the direction of travel in radians."""

SHORTEST_PROBE = 0.02
"""Between two probes this far apart an arc comes at most half as much closer to an obstacle."""


class Space(NamedTuple):
    width: float
    height: float
    obstacles: Floats  # rows of left, bottom, right, top
    clearance: float
    turning_radius: float


@shared
def advance(pose: Pose, curvature: float, length: float) -> Pose:
    """Positive curvature turns left."""
    x, y, heading = pose
    if curvature == 0:
        return x + length * cos(heading), y + length * sin(heading), heading
    turned = heading + curvature * length
    return x + (sin(turned) - sin(heading)) / curvature, y - (cos(turned) - cos(heading)) / curvature, turned


@compiled
def room_at(space: Space, x: float, y: float) -> float:
    """How far a vehicle can move from here in any direction. Negative where it cannot stand."""
    nearest = inf
    for row in range(len(space.obstacles)):
        across = max(space.obstacles[row, 0] - x, x - space.obstacles[row, 2], 0.0)
        along = max(space.obstacles[row, 1] - y, y - space.obstacles[row, 3], 0.0)
        nearest = min(nearest, across * across + along * along)
    return min(sqrt(nearest), x, y, space.width - x, space.height - y) - space.clearance


@compiled
def room_in_cells(space: Space, cell: float) -> Floats:
    """`room_at` the centre of each cell of a grid over the floor."""
    room = np.empty((int(space.width / cell) + 1, int(space.height / cell) + 1))
    for column, row in np.ndindex(room.shape):
        room[column, row] = room_at(space, (column + 0.5) * cell, (row + 0.5) * cell)
    return room


@compiled
def is_clear(space: Space, pose: Pose, curvature: float, length: float) -> bool:
    driven = min(SHORTEST_PROBE, length)
    while True:
        x, y, _ = advance(pose, curvature, driven)
        room = room_at(space, x, y)
        if room < 0 or driven + room >= length:
            return room >= 0
        driven = min(driven + max(room, SHORTEST_PROBE), length)


@shared
def _sweep(angle: float) -> float:
    """Rounding must not turn no turn at all into a full circle."""
    angle %= tau
    return 0.0 if angle > tau - 1e-9 else angle


@shared
def dubins(start: Pose, goal: Pose, first: float, last: float) -> tuple[float, float, float]:
    """The lengths of a turn, a straight and a turn that join two poses. The curvatures are equally sharp."""
    across = goal[0] - sin(goal[2]) / last - start[0] + sin(start[2]) / first
    along = goal[1] + cos(goal[2]) / last - start[1] - cos(start[2]) / first
    straight, heading = hypot(across, along), atan2(along, across)
    radius = 1 / abs(first)
    if first != last:
        if straight < 2 * radius:
            return inf, inf, inf
        straight = sqrt(straight**2 - 4 * radius**2)
        heading += atan2(2 / first, straight)
    elif straight < 1e-9:
        heading = start[2]
    into = _sweep((heading - start[2]) * first * radius)
    out_of = _sweep((goal[2] - heading) * last * radius)
    return into * radius, straight, out_of * radius
