"""Discovery recovers how a generated company's durations and routes depend on its orders' attributes."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from app.discovery import Refresh, discover, drift_of, live_state, refresh
from app.process.features import Features
from app.process.graph import branch_probabilities
from app.process.log import EVENT_SCHEMA, Log, order_table
from app.process.model import Model
from app.process.overrides import Context
from app.simulation import Scenario, replicate, set_up
from tests.building import DAY, HOUR, at, delay, fixed, model, order, state, task

ORDERS, SELLERS = 3000, 1000
NOW = at(ORDERS * 2 + 2000)
SELLER_FACTORS = np.random.default_rng(1).lognormal(0, 0.5, SELLERS)


def log_of(orders, events):
    rows = [(name, activity, None, at(start), at(end), None) for name, activity, start, end in events]
    return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table(orders))


def noise(random, number):
    return {
        "colour": f"c{random.integers(6)}",
        "batch": f"b{random.integers(800)}",
        "score": random.normal(),
        "code": int(random.integers(40)),
        "serial": number,
    }


@cache
def company(with_noise=False, with_attributes=True, later_factor=1):
    """Making takes 6 minutes and 3.6 seconds a unit. Shipping goes by seller, customs by region."""
    random, other, orders, events = np.random.default_rng(0), np.random.default_rng(5), [], []
    for number, release in enumerate(np.cumsum(random.exponential(2, ORDERS))):
        name, quantity = f"o{number}", round(np.exp(random.uniform(0, np.log(6000))))
        seller, region = int(SELLERS * random.random() ** 2), random.choice(["home", "abroad"], p=[0.8, 0.2])
        attributes = {"seller": f"s{seller}", "region": str(region)} | (
            noise(other, number) if with_noise else {}
        )
        terms = {"attributes": attributes, "lines": [{"product": "bolt", "quantity": quantity}]}
        orders.append(
            order(name, release, **(terms if with_attributes else {"attributes": noise(other, number)}))
        )
        made = release + (0.1 + quantity / 1000) * random.gamma(25, 1 / 25)
        events.append((name, "make", release, made))
        if random.random() < (0.7 if region == "abroad" else 0.05):
            events.append((name, "customs", made, made))
        level = 24 * (later_factor if number > 0.9 * ORDERS else 1)
        shipped = made + level * SELLER_FACTORS[seller] * random.gamma(9, 1 / 9)
        events.append((name, "deliver", shipped, shipped))
    return log_of(orders, events)


@cache
def learned(**options):
    return discover(company(**options), as_of=NOW, open_ids=()).model


def mean_hours(process, node, **features):
    return process.node[node].duration_for(Context(features=Features(features))).mean / HOUR


@pytest.mark.parametrize("quantity", [5, 500, 5000, 50_000])
def test_work_grows_with_the_quantity(quantity):
    assert mean_hours(learned(), "make", quantity=quantity) == pytest.approx(0.1 + quantity / 1000, rel=0.1)


def test_arrivals_bring_as_much_work_as_the_real_orders():
    process = learned()
    work = np.mean([mean_hours(process, "make", **example) for example in process.arrivals.examples])
    assert work == pytest.approx(0.1 + 6 / np.log(6000), rel=0.1)


def test_many_labels_are_shrunk_and_still_told_apart():
    found = np.array([mean_hours(learned(), "wait for deliver", seller=f"s{n}") for n in range(SELLERS)])
    truth = 24 * SELLER_FACTORS
    assert np.corrcoef(found[:100], truth[:100])[0, 1] > 0.9
    assert np.mean((found - truth) ** 2) < 0.5 * truth.var()
    assert mean_hours(learned(), "wait for deliver", seller="new") == pytest.approx(truth.mean(), rel=0.15)


@pytest.mark.parametrize(("region", "expected"), [("abroad", 0.7), ("home", 0.05)])
def test_routes_depend_on_attributes(region, expected):
    edges = learned().edges_from["after make"]
    chances = branch_probabilities(edges, Context(features=Features(region=region)))
    assert chances[[edge.target for edge in edges].index("customs")] == pytest.approx(expected, abs=0.05)


def test_noise_changes_nothing():
    assert learned().attribute_names == {"quantity", "seller", "region"}
    assert learned(with_noise=True) == learned()
    assert not learned(with_attributes=False).attribute_names


def test_what_is_learned_is_plain_data():
    assert Model.model_validate_json(learned().model_dump_json()) == learned()


def test_a_refresh_learns_effects_in_place_of_a_guessed_part_per_unit():
    nodes = [task("make", fixed(1), per_unit=60), delay("ship", fixed(1)), task("deliver", fixed(0))]
    process = refresh(model(nodes), company(), Refresh(), as_of=NOW, open_ids=()).model
    assert mean_hours(process, "make", quantity=5000) == pytest.approx(5.1, rel=0.1)


def test_drift_allows_for_attributes_and_finds_a_real_change():
    def drifted(log):
        end = at(ORDERS * 2)
        open_ids = log.events.filter(pl.col("completed_at") > end)["order_id"].to_list()
        drift = drift_of(
            learned().replace(learned_until=None),
            log,
            since=at(ORDERS * 2 - 28 * 24),
            as_of=end,
            open_ids=open_ids,
        )
        return [entry for entry in (*drift.durations, *drift.routing, drift.arrivals) if entry.drifted]

    assert drifted(company()) == []
    assert [entry.node for entry in drifted(company(later_factor=1.4))] == ["wait for deliver"]


def test_only_events_after_the_learning_are_drift():
    log, end = company(later_factor=2), at(ORDERS * 2)

    def drift(learned_until):
        return drift_of(learned().replace(learned_until=learned_until), log, since=at(5000), as_of=end)

    assert drift(at(5500)).drifted
    assert drift(at(5500)).since == at(5500)
    assert drift(end).durations
    assert not drift(end).drifted


def steps_log(persistence=0.0, swing=0.0, demand_swing=0.0, growth=0.0):
    """Thirty weeks of orders, each with three lognormal waits."""
    random, orders, events = np.random.default_rng(2), [], []
    for week, pace in enumerate(random.normal(size=(30, 3))):
        rate = 40 * (1 + growth * week) * random.lognormal(0, demand_swing)
        for time in 168 * (week + np.sort(random.random(random.poisson(rate)))):
            orders.append(order(name := f"o{len(orders)}", time))
            scores = persistence**0.5 * random.normal() + swing**0.5 * pace
            scores += (1 - persistence - swing) ** 0.5 * random.normal(size=3)
            times = time + np.cumsum([0, *np.exp(0.5 * scores)])
            events += [(name, step, when, when) for step, when in zip("abcd", times, strict=True)]
    return log_of(orders, events)


def waits(process):
    return [process.node[f"wait for {step}"] for step in "bcd"]


def test_independent_steps_share_nothing():
    process = discover(steps_log(), as_of=at(168 * 31), open_ids=()).model
    assert [(wait.persistence, wait.swing) for wait in waits(process)] == [(0, 0)] * 3
    assert process.arrivals.swing == 0
    # A lognormal with sigma 0.5 varies by 53%, and there are some 1,200 orders.
    assert [wait.uncertainty for wait in waits(process)] == pytest.approx([0.53 / 1200**0.5] * 3, rel=0.4)


def test_weekly_swings_are_recovered():
    process = discover(steps_log(swing=0.2, demand_swing=0.3), as_of=at(168 * 31), open_ids=()).model
    assert np.mean([wait.swing for wait in waits(process)]) == pytest.approx(0.2, abs=0.06)
    assert process.arrivals.swing == pytest.approx(0.3, abs=0.1)


def test_the_arrival_rate_follows_growth():
    process = discover(steps_log(growth=0.1), as_of=at(168 * 31), open_ids=()).model
    assert 7 * DAY / process.arrivals.interarrival.mean == pytest.approx(40 * 3.9, rel=0.12)


def test_slow_orders_stay_slow_in_a_learned_model():
    log = steps_log(persistence=0.5)
    process = discover(log, as_of=at(168 * 31), open_ids=()).model
    times = replicate(set_up(Scenario(process, state(order("o")), DAY * 9, watch=["o"])), range(4000))
    spans = log.events.group_by("order_id").agg(span=pl.max("completed_at") - pl.min("started_at"))
    assert times.completions.std() == pytest.approx(spans["span"].dt.total_seconds().std(), rel=0.1)


@pytest.mark.parametrize("score", [-2, 0, 2])
def test_an_open_order_goes_on_as_slowly_as_it_began(score):
    sigma = np.log(2) ** 0.5
    duration = {"type": "lognormal", "mean": HOUR, "std": HOUR}
    first, second = (delay(name, duration, persistence=0.5) for name in ("first", "second"))
    process = model([first, task("a", fixed(0)), second, task("b", fixed(0))])
    took = np.exp(sigma * (score - sigma / 2))
    placed = live_state(process, log_of([order("o")], [("o", "a", took, took)]), as_of=at(took))
    times = replicate(set_up(Scenario(process, placed, 99 * DAY, watch=["o"])), range(4000)).completions
    scores = np.log(times / HOUR) / sigma + sigma / 2
    # A bivariate normal with correlation 0.5.
    assert (scores.mean(), scores.var()) == pytest.approx((score / 2, 0.75), abs=0.06)
