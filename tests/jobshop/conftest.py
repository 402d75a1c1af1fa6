from itertools import count

import pytest

from app.jobshop.shop import Shop


def _law(time):
    return time if isinstance(time, dict) else {"type": "fixed", "value": time}


def _in_a_row(machines, routes, vehicles=(), **more):
    """Stations stand 10 m apart on one line: charging, inventory, the machines, warehouse."""
    places = ({"x": 5 + 10 * number, "y": 5} for number in count())
    return Shop.model_validate(
        {
            "floor": {"width": 10 * len(machines) + 30, "height": 10},
            "charging_station": {"id": "charging", **next(places)},
            "inventory": {"id": "inventory", **next(places)},
            "machines": [{"id": machine["type"], **next(places), **machine} for machine in machines],
            "warehouse": {"id": "warehouse", **next(places)},
            "vehicles": {"count": 1, "speed": 1, **dict(vehicles)},
            "job_types": [
                {
                    "id": name,
                    "route": [{"machine_type": kind, "duration": _law(time)} for kind, time in route],
                }
                for name, route in routes.items()
            ],
            **more,
        }
    )


@pytest.fixture(scope="session")
def in_a_row():
    return _in_a_row
