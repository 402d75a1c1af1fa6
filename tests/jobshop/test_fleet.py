import numpy as np
import pytest

from app.experiments.design import Experiment
from app.jobshop.example import example_shop
from app.jobshop.fleet import RESPONSES, FleetQuestion, cheapest_fleet, fleet_space
from app.jobshop.run import Shift, run_shift

GAPS = [20, 25, 30, 35, 40]


def formulas(point, _progress=None):
    vehicles, gap = point
    load = 60 / gap / vehicles
    responses = {"utilisation": min(load, 1), "waiting": 50 * load**2, "queue": 100 / gap}
    return [responses | {"throughput_per_hour": 3600 / gap, "gridlock_share": 0}]


def sized(simulator, **question):
    question = FleetQuestion(**{"vehicles": range(1, 11), "interarrivals": GAPS} | question)
    experiment = Experiment(fleet_space(example_shop(), question), RESPONSES, simulator)
    return cheapest_fleet(experiment, question, seed=0)


def equation_7(vehicles):
    y1, y2, y3 = np.mean([list(formulas((vehicles, gap))[0].values())[:3] for gap in GAPS], axis=0)
    return 100 * vehicles + 500 * (1 - y1) + 10 * y2 + 10 * y3


def test_the_surrogate_finds_the_fleet_of_the_full_grid():
    sizing = sized(formulas, runs=12, initial=8, batch=4)
    assert sizing.vehicles == min(range(1, 11), key=equation_7) and sizing.vehicles in sizing.plausible
    assert len(sizing.study.runs) < 25
    for entry in sizing.curve:
        assert entry.cost.mean == pytest.approx(equation_7(entry.vehicles), rel=0.1)
        assert sum(entry.parts.values()) == pytest.approx(entry.cost.mean)
    assert sizing.by_demand[0].vehicles > sizing.by_demand[-1].vehicles


def test_noise_that_all_points_share_widens_the_cost_but_not_the_choice():
    def noisy(point, _):
        return [formulas(point)[0] | {"queue": queue} for queue in (1, 2, 3, 4, 5)]

    sizing = sized(noisy, vehicles=[1, 2], interarrivals=[30])
    cost = sizing.curve[0].cost
    assert (cost.high - cost.low) / 2 == pytest.approx(2.776 * 10 * np.sqrt(2.5 / 5), rel=0.15)  # Student's t
    assert (sizing.vehicles, sizing.chance_best) == (2, 1)
    assert "at the end of the sizes" in sizing.warnings[0]


def test_vehicles_are_as_busy_as_the_work_demands(in_a_row):
    """With loading far longer than driving, each job takes two loadings of a vehicle's time."""
    vehicles = {"count": 4, "speed": 1000, "loading": {"type": "fixed", "value": 30}}
    shop = in_a_row(
        [{"type": "saw"}], {"plank": [("saw", 1)]}, vehicles, interarrival={"type": "fixed", "value": 50}
    )
    responses = run_shift(Shift(shop, 5000, warm_up=500)).responses()
    assert responses["utilisation"] == pytest.approx(2 * 30 / 50 / 4, rel=0.01)
    assert responses["throughput_per_hour"] == pytest.approx(3600 / 50, rel=0.01)
