from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.special import logit, ndtri

from app.analysis.prediction.clock import WeeklyClock, weekly_pace
from app.analysis.prediction.direct import Direct, fit_direct
from app.analysis.prediction.features import Features
from app.analysis.prediction.levels import ANCHORS, LEVELS, at_levels
from app.analysis.prediction.members import Members
from app.analysis.prediction.recent import LeadTimeCurve, Spans, recent_history
from app.analysis.prediction.stacking import PRIOR_WEIGHTS, Trial, corrections_from, weights_from
from app.analysis.prediction.trees import Forest, fit_trees
from app.process.predictor import BoostedTrees
from tests.building import DAY, HOUR, MONDAY


def features(facts):
    return Features(facts, {}, np.zeros(len(facts)))


def direct(facts, times, seen=None):
    count = len(times)
    seen = np.ones(count, bool) if seen is None else seen
    return Direct(fit_direct(features(facts), times, seen, np.ones(count), np.arange(count) % 60, count))


def test_stored_trees_give_the_odds_that_made_the_data():
    random = np.random.default_rng(0)
    inputs = random.integers(0, 2, (6000, 2)) * 10.0
    outcomes = random.random(6000) < np.where(inputs.all(axis=1), 0.8, 0.2)
    trees = fit_trees(inputs, outcomes, np.ones(6000), np.arange(6000) % 5 == 0, 20, [0, 0])
    stored = Forest(BoostedTrees.model_validate_json(trees.model_dump_json()))
    corners = np.array([[0.0, 0], [0, 10], [10, 0], [10, 10]])
    assert stored.log_odds(corners) == pytest.approx(logit([0.2, 0.2, 0.2, 0.8]), abs=0.3)


@pytest.mark.parametrize(
    ("roots", "inputs", "rights"),
    [
        ([0], [0, -1, -1], [0, 0, 0]),
        ([0], [0, -1, -1], [7, 0, 0]),
        ([0, 5], [-1] * 3, [0] * 3),
        ([-1], [-1] * 3, [0] * 3),
    ],
)
def test_trees_that_loop_or_point_outside_are_refused(roots, inputs, rights):
    with pytest.raises(ValidationError):
        BoostedTrees(roots=roots, inputs=inputs, rights=rights, values=[0, 0, 0])


def test_open_orders_count_as_censored_and_not_as_quick_or_absent():
    random = np.random.default_rng(0)
    times, watched = random.exponential(DAY, 3000), random.uniform(0, 4 * DAY, 3000)
    model = direct([{}] * 3000, np.minimum(times, watched), times <= watched)
    quantiles = at_levels(model.quantiles(features([{}])), np.array([0.5, 0.9]))[0]
    assert quantiles == pytest.approx(-np.log([0.5, 0.1]) * DAY, rel=0.1)


def test_a_label_with_a_thousand_values_is_learned_and_a_useless_one_is_not():
    random = np.random.default_rng(0)
    sellers, effects = random.integers(0, 1000, 5000), random.normal(0, 0.5, 1000)
    facts = [{"seller": f"s{n}", "note": f"n{random.integers(1000)}"} for n in sellers]
    model = direct(facts, DAY * np.exp(effects[sellers] + random.normal(0, 0.2, 5000)))
    medians = at_levels(
        model.quantiles(features([{"seller": f"s{n}"} for n in range(1000)])), np.array([0.5])
    )
    assert np.corrcoef(np.log(medians[:, 0]), effects)[0, 1] > 0.9
    assert "note" not in model.features


def test_an_order_goes_by_its_slowest_product():
    random = np.random.default_rng(0)
    baskets = [tuple(random.choice(list("abcdefgh"), 2).tolist()) for _ in range(190)]
    times = DAY * np.array([5 if "h" in basket else 1 for basket in baskets]) * random.uniform(0.9, 1.1, 190)
    model = direct([{"lines.product": basket} for basket in baskets], times)
    asked = features([{"lines.product": ("a", "h")}, {"lines.product": ("a", "b")}])
    assert at_levels(model.quantiles(asked), np.array([0.5]))[:, 0] == pytest.approx([5 * DAY, DAY], rel=0.2)


def test_a_period_shows_a_new_pace_before_the_slow_orders_have_ended():
    random = np.random.default_rng(0)
    releases = np.sort(random.uniform(0, 100, 20_000))
    work = random.exponential(2, 20_000)
    # From day 90 on, everything takes three times as long.
    ends = np.where(
        releases + work < 90,
        releases + work,
        np.maximum(releases, 90) + 3 * (work - np.maximum(90 - releases, 0)),
    )
    curve = LeadTimeCurve.of_period(Spans(releases, np.where(ends <= 100, ends, np.inf)), 90, 100)
    assert curve.lead_times(np.array([0.5, 0.8])) == pytest.approx(-6 * np.log([0.5, 0.2]), rel=0.1)


def test_no_operational_time_passes_on_days_without_deliveries():
    random = np.random.default_rng(0)
    days = random.choice([day for day in range(7, 140) if day % 7 < 5], 2000)
    ends = MONDAY.timestamp() + (days + random.random(2000)) * DAY
    clock = WeeklyClock(weekly_pace(ends - 7 * DAY, ends, np.ones(2000, bool), "UTC"))
    friday_noon, weekend = np.array([4.5 * DAY]), np.array([5 * DAY])
    assert clock.operational(weekend, np.array([2 * DAY])) < 3 * HOUR
    assert clock.real(friday_noon, np.array([1.4 * DAY])) == pytest.approx(3 * DAY, rel=0.06)


def trial(scales):
    """Lognormal times, and members that are each off by a factor."""
    took = DAY * np.exp(np.random.default_rng(0).normal(0, 0.3, 2000))
    members = np.array([np.tile(DAY * scale * np.exp(0.3 * ndtri(LEVELS)), (2000, 1)) for scale in scales])
    return Trial(members, took, np.full(2000, 99 * DAY), np.arange(2000) % 8, 2000, 1000)


@pytest.mark.parametrize("right", range(3))
def test_the_member_that_is_right_gets_the_weight(right):
    weights = weights_from(trial([1 if member == right else 2 for member in range(3)]))
    assert weights[right] > 0.85
    assert weights[0] > 0


def test_a_stack_that_is_right_is_left_alone_and_a_quick_one_is_slowed():
    only_simulation = np.array([1.0, 0, 0])
    assert corrections_from(trial([1, 1, 1]), only_simulation)[0] == pytest.approx(
        np.ones(len(ANCHORS)), abs=0.03
    )
    assert corrections_from(trial([0.4, 1, 1]), only_simulation)[0][1:] == pytest.approx(2.5, rel=0.25)


def test_heavy_censoring_gives_no_date_far_beyond_all_that_finished():
    """A third of the orders ended within five days, and the rest have been open for two years."""
    count = 300
    seen = np.arange(count) % 3 == 0
    times = np.where(seen, np.linspace(1, 5, count), 730) * DAY
    model = fit_direct(features([{}] * count), times, seen, np.ones(count), np.arange(count) % 60, count)
    history = recent_history(Spans(-times, np.where(seen, 0, np.inf)), 0)
    for quantiles in Members((1.0,) * 168, history, model, model).quantiles(features([{}]), True):
        assert 5 * DAY < quantiles[0, -1] <= 15 * DAY


def test_a_backtest_that_sees_few_ends_leaves_the_weights_near_their_defaults():
    brief = replace(trial([2, 1, 2]), watched=np.full(2000, 0.8 * DAY))  # a quarter of the orders end by then
    assert weights_from(brief) == pytest.approx(PRIOR_WEIGHTS, abs=0.05)


def test_earlier_periods_give_the_ages_that_no_order_had_lately():
    """Half of the orders take an hour and half take 30 days. Since a pause, only quick ones could end."""
    releases = np.concatenate([np.linspace(-200, -100, 1000), np.linspace(-10, -0.1, 3000)]) * DAY
    ends = releases + np.tile([HOUR, 30 * DAY], 2000)
    history = recent_history(Spans(releases, np.where(ends < 0, ends, np.inf)), 0)
    assert LeadTimeCurve.stored_in(history).time_left(
        np.array([5 * DAY]), np.array([0.5, 0.9])
    ) == pytest.approx(25 * DAY, rel=0.02)
