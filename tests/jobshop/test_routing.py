from itertools import combinations
from math import pi

import numpy as np
import pytest

from app.core.errors import InvalidInput
from app.jobshop.example import example_shop
from app.jobshop.routing import roadmap_of
from app.jobshop.shop import Shop


def changed(shop, **parts):
    return Shop.model_validate(shop.model_dump() | parts)


def assert_drivable(shop, route):
    """Judges the route by points along it alone, as a surveyor would."""
    spacing = 0.1
    points = np.array([route.place_at(at).pose[:2] for at in np.arange(0, route.length, spacing)])
    assert np.hypot(*(points[0] - route.start.pose[:2])) < 1e-6
    assert np.hypot(*(points[-1] - route.end.pose[:2])) <= spacing + 1e-6
    x, y = points.T
    room = np.minimum.reduce([x, y, shop.floor.width - x, shop.floor.height - y])
    for box in [
        *shop.floor.obstacles,
        *(machine.footprint for machine in shop.machines if machine.footprint),
    ]:
        nearest = np.clip(x, box.x, box.x + box.width), np.clip(y, box.y, box.y + box.height)
        room = np.minimum(room, np.hypot(x - nearest[0], y - nearest[1]))
    assert room.min() >= shop.vehicles.clearance
    steps = np.diff(x + 1j * y)
    assert np.abs(steps).max() <= spacing + 1e-6
    whole = np.abs(steps) > 0.99 * spacing  # the others hold a change of gear
    turns = np.angle((steps[1:] / steps[:-1]) ** 2)[whole[1:] & whole[:-1]] / 2
    assert np.abs(turns).max() <= 1.01 * spacing / shop.vehicles.turning_radius
    for place, pose in (route.start, route.arcs[0]), (route.end, route.place_at(route.length - 1e-9).pose):
        assert np.sin(pose[2] - place.pose[2]) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("radius", [1, 2.5])
def test_paths_avoid_obstacles_and_respect_the_turning_radius(radius):
    shop = example_shop()
    shop = changed(shop, vehicles={"count": 1, "turning_radius": radius})
    roadmap = roadmap_of(shop)
    for start, end in list(combinations(roadmap.places.values(), 2))[::13]:
        route = roadmap.route(start, end)
        assert_drivable(shop, route)
        assert_drivable(shop, roadmap.route(route.place_at(route.length / 2), roadmap.places["mill-1"]))


def test_an_open_floor_gives_the_straight_line_and_the_half_circle(in_a_row):
    shop = in_a_row([{"type": "saw", "x": 15, "y": 7}], {"plank": [("saw", 1)]})
    roadmap = roadmap_of(shop)
    charging, inventory, warehouse, saw = roadmap.places.values()
    assert roadmap.route(charging, warehouse).length == pytest.approx(30)
    assert roadmap.route(inventory, saw).length == pytest.approx(pi)
    assert roadmap_of(shop.varied(vehicles=7)).route(inventory, saw) is roadmap.route(inventory, saw)


def test_a_wall_is_driven_around(in_a_row):
    floor = {"width": 40, "height": 30, "obstacles": [{"x": 19.9, "y": 0, "width": 0.2, "height": 25}]}
    shop = in_a_row([{"type": "saw"}], {"plank": [("saw", 1)]}, floor=floor)
    roadmap = roadmap_of(shop)
    route = roadmap.route(roadmap.places["inventory"], roadmap.places["saw"])
    assert_drivable(shop, route)
    taut_string = 2 * np.hypot(5, 20.5)
    assert taut_string < route.length < 1.2 * taut_string


@pytest.mark.parametrize(
    "obstacle",
    [
        {"x": 34, "y": 4, "width": 2, "height": 2},
        {"x": 30, "y": 0, "width": 0.01, "height": 10},
        {"x": 30, "y": 0, "width": 1, "height": 9.1},
    ],
    ids=["built over", "walled off", "gap too narrow"],
)
def test_a_station_that_cannot_be_reached_is_named(in_a_row, obstacle):
    floor = {"width": 40, "height": 10, "obstacles": [obstacle]}
    with pytest.raises(InvalidInput, match="station 'warehouse' cannot be reached"):
        roadmap_of(in_a_row([{"type": "saw"}], {"plank": [("saw", 1)]}, floor=floor))


def test_a_step_without_a_machine_is_named(in_a_row):
    with pytest.raises(ValueError, match=r"step 2 of job type 'plank'.*'sae'.*'saw'"):
        in_a_row([{"type": "saw"}], {"plank": [("saw", 1), ("sae", 1)]})


def test_the_example_is_the_papers_shop():
    shop = example_shop()
    types = [machine.type for machine in shop.machines]
    assert [types.count(kind) for kind in ("lathe", "drill", "weld", "mill")] == [10, 4, 3, 3]
    assert {(machine.queue_in, machine.queue_out) for machine in shop.machines} == {(10, 5)}
    assert [job_type.share for job_type in shop.job_types] == [6.25, 6.25, 12.5, 12.5, 50, 12.5]
