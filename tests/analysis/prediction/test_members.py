import numpy as np
import pytest
from pydantic import ValidationError

from app.analysis.prediction.blend import Members
from app.analysis.prediction.clock import WeeklyClock, weekly_pace
from app.analysis.prediction.direct import Direct, fit_direct
from app.analysis.prediction.features import FeatureRows
from app.analysis.prediction.history import recent_history, time_left
from app.analysis.prediction.quantiles import at_levels
from app.analysis.prediction.training import WEIGHTS
from app.process.predictor import BoostedTrees, Predictor, Stack
from tests.building import DAY, HOUR, MONDAY


def features(facts):
    return FeatureRows(facts, {}, np.zeros(len(facts)))


def direct(facts, times, seen=None):
    count = len(times)
    seen = np.ones(count, bool) if seen is None else seen
    return Direct(fit_direct(features(facts), times, seen, np.ones(count), np.arange(count) % 60))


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
    history = recent_history(releases * DAY, np.where(ends <= 100, ends * DAY, np.inf), 100 * DAY, 90 * DAY)
    assert time_left(history, np.zeros(1), np.array([0.5, 0.8]))[0] / DAY == pytest.approx(
        -6 * np.log([0.5, 0.2]), rel=0.1
    )


def test_no_operational_time_passes_on_days_without_deliveries():
    random = np.random.default_rng(0)
    days = random.choice([day for day in range(7, 140) if day % 7 < 5], 2000)
    ends = MONDAY.timestamp() + (days + random.random(2000)) * DAY
    clock = WeeklyClock(weekly_pace(ends - 7 * DAY, ends, np.ones(2000, bool), "UTC"))
    friday_noon, weekend = np.array([4.5 * DAY]), np.array([5 * DAY])
    assert clock.operational(weekend, np.array([2 * DAY])) < 3 * HOUR
    assert clock.real(friday_noon, np.array([1.4 * DAY])) == pytest.approx(3 * DAY, rel=0.06)


def test_heavy_censoring_gives_no_date_far_beyond_all_that_finished():
    """A third of the orders ended within five days, and the rest have been open for two years."""
    count = 300
    seen = np.arange(count) % 3 == 0
    times = np.where(seen, np.linspace(1, 5, count), 730) * DAY
    model = fit_direct(features([{}] * count), times, seen, np.ones(count), np.arange(count) % 60)
    history = recent_history(-times, np.where(seen, 0, np.inf), 0)
    stacks = dict.fromkeys(("new_orders", "open_orders"), Stack(weights=WEIGHTS, direct=model))
    stored = Predictor(learned_at=MONDAY, learned_for="", weekly_pace=[1] * 168, history=history, **stacks)
    for quantiles in Members(stored).quantiles(features([{}]), True):
        assert 5 * DAY < quantiles[0, -1] <= 15 * DAY


def test_earlier_periods_give_the_ages_that_no_order_had_lately():
    """Half of the orders take an hour and half take 30 days. Since a pause, only quick ones could end."""
    releases = np.concatenate([np.linspace(-200, -100, 1000), np.linspace(-10, -0.1, 3000)]) * DAY
    ends = releases + np.tile([HOUR, 30 * DAY], 2000)
    history = recent_history(releases, np.where(ends < 0, ends, np.inf), 0)
    assert time_left(history, np.array([5 * DAY]), np.array([0.5, 0.9])) == pytest.approx(25 * DAY, rel=0.02)
