from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import stats

from app.analysis.runs.paired_differences import gain, verdict
from app.core.running_statistics import RunningMean
from app.core.statistics import (
    Estimate,
    censored_quantiles,
    confidence_margin,
    estimate,
    instant_after,
    kaplan_meier_weights,
    quantiles_of,
)
from app.experiments.estimates import MeanInterval

LEVELS = np.array([0.05, 0.31, 0.52, 0.77, 0.93])


@pytest.mark.parametrize("size", [2, 3, 40])
def test_every_interval_is_students(size):
    samples = np.random.default_rng(size).normal(10, 3, size)
    expected = stats.t.interval(0.95, size - 1, samples.mean(), stats.sem(samples))
    running = RunningMean.of(samples[:1, None]) + RunningMean.of(samples[1:, None])
    for found in (estimate(samples), running.estimate(0), MeanInterval.of(samples.tolist())):
        assert (found.low, found.high) == pytest.approx(expected)


def test_one_sample_gives_no_interval_and_no_verdict():
    assert confidence_margin(1, 0.0) == np.inf
    assert MeanInterval.of([7.0]).low is None
    for found in (estimate(np.array([7.0])), RunningMean.of(np.array([[np.nan], [7.0]])).estimate(0)):
        assert found.model_dump() == {"mean": 7, "low": 7, "high": 7, "samples": 1}
        assert not gain(found, "lost_orders").has_interval
        assert verdict(found, "profit") == "indistinguishable"
    assert verdict(estimate(np.array([7.0, 7.0])), "profit") == "better"


def test_an_estimate_stored_without_its_sample_count_opens():
    assert Estimate.model_validate({"mean": 2, "low": 1, "high": 3}).has_interval


def test_quantiles_invert_the_empirical_distribution():
    samples, weights = np.random.default_rng(0).exponential(size=(2, 57))
    for given in (None, weights):
        expected = np.quantile(samples, LEVELS, weights=given, method="inverted_cdf")
        assert quantiles_of(samples, LEVELS, given).tolist() == expected.tolist()


@pytest.mark.parametrize("weights", [None, np.full(100, 0.1)])
def test_rounding_does_not_move_a_quantile_to_the_next_sample(weights):
    levels = np.arange(1, 101) / 100
    assert quantiles_of(np.arange(1.0, 101), levels, weights).tolist() == list(range(1, 101))


def test_kaplan_meier_weights_are_the_steps_of_scipys_estimate():
    random = np.random.default_rng(1)
    times, seen = random.integers(1, 30, 200).astype(float), random.random(200) < 0.6
    weights = kaplan_meier_weights(times, np.ones(200), seen)
    cdf = stats.ecdf(stats.CensoredData.right_censored(times, ~seen)).cdf
    assert [weights[times <= time].sum() / 200 for time in cdf.quantiles] == pytest.approx(cdf.probabilities)


def test_the_longest_time_stands_in_for_a_level_that_is_not_reached():
    times, seen = np.array([4.0, 1, 3, 2]), np.array([False, True, True, False])
    assert censored_quantiles(times, seen, np.array([0.25, 0.625, 0.63])).tolist() == [1, 3, 4]


def test_a_date_centuries_away_is_no_date():
    start = datetime(2012, 5, 3, tzinfo=UTC)
    assert instant_after(start, 272 * 365 * 86400) is None
    assert instant_after(start, 86400) == datetime(2012, 5, 4, tzinfo=UTC)
