"""The routes of one floor, each planned when it is first needed and then kept."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from math import ceil, hypot, inf, pi, radians, sqrt
from typing import TypeVar

import numpy as np
import scipy

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.jobshop.routing.hybrid_astar import search
from app.jobshop.routing.steering import SHORTEST_PROBE, Pose, Space, advance, room_at, room_in_cells
from app.jobshop.shop import FloorPlan, Shop, Station

_MOST_CELLS = 100_000
_DRAWN_TURN = 0.25  # radians between two points of a drawn arc


@dataclass(frozen=True, eq=False)
class Place:
    """A station, or a point along a route."""

    pose: Pose
    station: str | None = None
    way_back: "Route | None" = None
    """From a point along a route, to where that route began."""


Way = tuple[float, Place, Place]
"""Metres to drive first, and then from where to where."""
Choice = TypeVar("Choice")


@dataclass(eq=False)
class Route:
    start: Place
    end: Place
    arcs: Floats
    """Rows of x, y, direction of travel, curvature and length."""
    length: float = field(init=False)
    _waypoints: dict[float, Place] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.length = float(self.arcs[:, 4].sum())

    def reversed(self) -> "Route":
        arcs = [
            (*advance((x, y, heading), curvature, length), -curvature, length)
            for x, y, heading, curvature, length in self.arcs[::-1].tolist()
        ]
        return Route(self.end, self.start, np.array(arcs).reshape(-1, 5) + np.array([0, 0, pi, 0, 0]))

    def then(self, onward: "Route") -> "Route":
        return Route(self.start, onward.end, np.vstack([self.arcs, onward.arcs]))

    def place_at(self, distance: float) -> Place:
        if not 0 < distance < self.length:
            return self.end if distance > 0 else self.start
        ends = self.arcs[:, 4].cumsum()
        last = min(int(ends.searchsorted(distance)), len(ends) - 1)
        arcs = self.arcs[: last + 1].copy()
        arcs[last, 4] -= ends[last] - distance
        x, y, heading, curvature, length = arcs[last].tolist()
        pose = advance((x, y, heading), curvature, length)
        return Place(pose, way_back=Route(self.start, Place(pose), arcs).reversed())

    def waypoint_at(self, distance: float) -> Place:
        """Like `place_at`, but the same place each time, so that routes from it are planned only once."""
        if distance not in self._waypoints:
            self._waypoints[distance] = self.place_at(distance)
        return self._waypoints[distance]

    def points(self) -> Iterator[tuple[float, float]]:
        """A line to draw."""
        yield self.start.pose[:2]
        for x, y, heading, curvature, length in self.arcs[self.arcs[:, 4] > 1e-6].tolist():
            parts = max(ceil(abs(curvature) * length / _DRAWN_TURN), 1)
            for part in range(1, parts + 1):
                yield advance((x, y, heading), curvature, length * part / parts)[:2]


class Roadmap:
    """Refuses a floor on which a vehicle cannot reach every station."""

    def __init__(self, floor: FloorPlan, stations: tuple[Station, ...], clearance: float, radius: float):
        """The first station is the charging station."""
        boxes = [(o.x, o.y, o.x + o.width, o.y + o.height) for o in floor.obstacles]
        obstacles = np.array(boxes, float).reshape(-1, 4)
        self._space = Space(floor.width, floor.height, obstacles, clearance + SHORTEST_PROBE / 2, radius)
        self._cell = max(min(clearance, 0.5), sqrt(floor.width * floor.height / _MOST_CELLS))
        self._lay_grid()
        self.places = {s.id: Place((s.x, s.y, radians(s.heading)), s.id) for s in stations}
        self.home = self.places[stations[0].id]
        self.route = lru_cache(maxsize=50_000)(self._plan)
        self._distances_to = lru_cache(maxsize=64)(self._grid_distances)
        self._check_stations()

    def shortest(self, ways: Mapping[Choice, Way]) -> Choice:
        """Plans no route that would be too long even as the crow flies."""

        def at_least(choice: Choice) -> float:
            first, start, end = ways[choice]
            return first + hypot(start.pose[0] - end.pose[0], start.pose[1] - end.pose[1])

        choices = sorted(ways, key=at_least)
        best, least = choices[0], inf
        for choice in choices if len(choices) > 1 else ():
            if at_least(choice) >= least:
                break
            first, start, end = ways[choice]
            if (metres := first + self.route(start, end).length) < least:
                best, least = choice, metres
        return best

    def _lay_grid(self) -> None:
        """A cell is open if a vehicle might stand anywhere in it, so the grid never hides a way."""
        space, cell = self._space, self._cell
        room = room_in_cells(space, cell)
        self._cells = np.arange(room.size).reshape(room.shape)
        is_open = room > max(-cell / sqrt(2), -0.999 * space.clearance)
        numbers = np.pad(np.where(is_open, self._cells, -1), 1, constant_values=-1)
        links = []
        for across, along in (1, 0), (0, 1), (1, 1), (1, -1):
            neighbours = np.roll(numbers, (across, along), (0, 1))
            both = (numbers >= 0) & (neighbours >= 0)
            links.append(
                (numbers[both], neighbours[both], np.full(both.sum(), cell * np.hypot(across, along)))
            )
        sources, targets, lengths = map(np.concatenate, zip(*links, strict=True))
        self._grid = scipy.sparse.coo_array(
            (lengths, (sources, targets)), shape=(room.size, room.size)
        ).tocsr()

    def _cell_of(self, place: Place) -> tuple[int, int]:
        return int(place.pose[0] / self._cell), int(place.pose[1] / self._cell)

    def _grid_distances(self, goal: Place) -> Floats:
        distances: Floats = scipy.sparse.csgraph.dijkstra(
            self._grid, directed=False, indices=self._cells[self._cell_of(goal)]
        )
        return distances.reshape(self._cells.shape)

    def _check_stations(self) -> None:
        for name, place in self.places.items():
            if room_at(self._space, *place.pose[:2]) < 0:
                raise InvalidInput(
                    f"station {name!r} cannot be reached: it lies off the floor, or no further from a wall, "
                    "an obstacle or a machine's footprint than the vehicles' clearance"
                )
        for place in self.places.values():
            self.route(place, self.home)

    def _plan(self, start: Place, end: Place) -> Route:
        if start is end:
            return Route(start, end, np.zeros((0, 5)))
        # Each pair is searched in one direction only, and towards a station, whose grid distances are kept.
        if (
            start.station
            and end is not self.home
            and (start is self.home or start.station > (end.station or ""))
        ):
            return self.route(end, start).reversed()
        to_goal = self._distances_to(end)
        if to_goal[self._cell_of(start)] < inf:
            arcs = search(self._space, start.pose, end.pose, to_goal, self._cell)
            if len(arcs):
                return Route(start, end, arcs)
        return self._detour(start, end)

    def _detour(self, start: Place, end: Place) -> Route:
        """The search can miss a very tight way. Known routes still lead everywhere."""
        if start.way_back:
            return start.way_back.then(self.route(start.way_back.end, end))
        if end is not self.home:
            return self.route(start, self.home).then(self.route(self.home, end))
        raise InvalidInput(
            f"station {start.station!r} cannot be reached from the charging station {end.station!r}: "
            "obstacles close the way, or leave too little room for the vehicles' clearance and turning "
            "radius at the heading of either station"
        )


_kept_roadmap = lru_cache(maxsize=4)(Roadmap)


def roadmap_of(shop: Shop) -> Roadmap:
    """The cached roadmap of a shop's floor.

    Shops that differ only in times, demand or the number of vehicles share one roadmap.
    """
    footprints = tuple(machine.footprint for machine in shop.machines if machine.footprint)
    floor = shop.floor.model_copy(update={"obstacles": shop.floor.obstacles + footprints})
    stations = (shop.charging_station, shop.inventory, shop.warehouse, *shop.machines)
    bare = tuple(Station(id=s.id, x=s.x, y=s.y, heading=s.heading) for s in stations)
    return _kept_roadmap(floor, bare, shop.vehicles.clearance, shop.vehicles.turning_radius)
