from pathlib import Path

import numpy as np
import pytest

from app.experiments.choice import most_informative_points, probability_cheapest
from app.experiments.design import DesignPlan, Experiment, single_threaded_blas
from app.experiments.space import DesignSpace, Factor
from app.experiments.study import Surfaces, r_squared
from app.experiments.surrogate import Response, Surrogate

GRID = DesignSpace([Factor(name, np.linspace(0, 1, 10).tolist()) for name in "xy"])
HEIGHT = Response("height", 0)


@pytest.fixture(autouse=True)
def one_core():
    with single_threaded_blas():
        yield


def branin(point, _progress=None):
    """The test function of Dixon and Szegö, on the unit square."""
    x, y = 15 * point[0] - 5, 15 * point[1]
    valley = y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6
    return [{"height": valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10}]


def explored(seed=0, **plan):
    experiment = Experiment(GRID, [HEIGHT], branin)
    experiment.explore(DesignPlan(**plan), seed)
    return experiment


def test_few_runs_give_the_surface_with_intervals_that_hold_it():
    study = Surfaces(explored(runs=24, batch=4), seed=0).study()
    unseen = [point for point in study.surface if point.run is None]
    truth = np.array([branin(list(point.settings.values()))[0]["height"] for point in unseen])
    mean, low, high = np.array([list(dict(point.responses["height"]).values()) for point in unseen]).T
    assert (len(study.runs), len(unseen)) == (24, 76)
    assert r_squared(truth, mean) > 0.9
    assert np.mean((low <= truth) & (truth <= high)) > 0.8


@pytest.mark.parametrize("rule", ["variance", "discrepancy", "maxpro", "random"])
def test_every_rule_starts_alike_and_repeats_itself(rule):
    points = list(explored(rule=rule, runs=10).runs)
    assert points == list(explored(rule=rule, runs=10).runs)
    assert points[:8] == list(explored(runs=8).runs) != list(explored(seed=1, runs=8).runs)
    assert len(points) == 10


def test_maxpro_repeats_hardly_any_level():
    for levels in zip(*explored(rule="maxpro", runs=8).runs, strict=True):
        assert len(set(levels)) >= 7


def test_the_papers_rule_goes_where_the_surface_surprises():
    def bump(point, _):
        return [{"height": point[0] + 5 * np.exp(-(((point[0] - 0.8) / 0.08) ** 2))}]

    line = Experiment(DesignSpace([Factor("x", np.linspace(0, 1, 41).tolist())]), [HEIGHT], bump)
    line.explore(DesignPlan(rule="discrepancy", runs=11, batch=1))
    added = [x for (x,) in list(line.runs)[8:]]
    assert np.mean(np.abs(np.array(added) - 0.8)) < 0.34 / 2  # points spread evenly would lie 0.34 away


def test_a_run_that_is_left_out_does_not_predict_itself():
    points = np.linspace(0, 1, 12)[:, None]
    spike = np.eye(12)[5]
    assert abs(Surrogate(points, spike, Response("spike")).left_out()[5]) < 0.2
    wave = np.sin(3 * points[:, 0])
    assert r_squared(wave, Surrogate(points, wave, Response("wave")).left_out()) > 0.99


@pytest.mark.parametrize("rule", ["variance", "discrepancy"])
@pytest.mark.parametrize("levels", [[1], [1, 2, 3]])
def test_a_tiny_space_and_a_flat_response_do_no_harm(rule, levels):
    flat = Experiment(DesignSpace([Factor("x", levels)]), [HEIGHT], lambda *_: [{"height": 0.0}])
    flat.explore(DesignPlan(rule=rule, initial=2))
    study = Surfaces(flat, seed=0).study()
    assert [point.responses["height"].mean for point in study.surface] == [0] * len(levels)
    assert study.left_out_r2 == {"height": None}


def test_a_choice_is_settled_where_the_rivals_are_in_doubt():
    costs = np.zeros((1000, 3, 2)) + np.array([10, 10.1, 50])[:, None]
    costs += np.random.default_rng(0).normal(size=costs.shape) * [[0.1, 0], [0, 2], [5, 5]]
    assert most_informative_points(costs, 2) == [3, 0]
    assert probability_cheapest(costs.mean(axis=2)) == pytest.approx([0.54, 0.46, 0], abs=0.05)  # Φ(0.1 / 1)
    assert most_informative_points(costs[:, ::2], 2) == [0]  # the leader is clear, but not yet simulated
    assert most_informative_points(costs[:, ::2] * [[0], [1]], 2) == []


def test_the_example_of_the_guide_runs():
    guide, names = (Path(__file__).parents[2] / "docs/guides/experiments.md").read_text(encoding="utf-8"), {}
    exec(guide.partition("```python\n")[2].partition("```")[0], names)
    surface = names["study"].surface
    truth = np.array([point.settings["load"] / point.settings["servers"] for point in surface])
    assert r_squared(truth, np.array([point.responses["busy"].mean for point in surface])) > 0.95
