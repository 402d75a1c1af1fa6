"""Three people who each take an hour can do 120 orders in a 40-hour week, whatever the log shows of it."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from app.analysis import learn, learning
from app.core.errors import InvalidInput
from app.discovery import Refresh, discover, drift_of, refresh
from app.process.capacity.bounds import at_capacity
from app.process.capacity.knowledge import StatedCapacity
from app.process.distributions import Fixed
from app.process.graph import Delay
from app.process.model import UNLIMITED
from app.services.twins.discoveries import DiscoveryRequest
from tests.discovery.capacity.office import NOW, Office

HOUR = 3600


def checked(hours=1.0, delay=0.0, **team):
    office = Office()
    office.serve(office.releases + office.draw(delay), {"check": hours}, **team)
    return office


def found(office, stated=None, **record):
    return discover(office.log(**record), as_of=NOW, stated=StatedCapacity(**stated or {})).model


def delay_hours(model, task="check"):
    delays = (n for n in model.nodes if isinstance(n, Delay) and model.edges_from[n.id][0].target == task)
    return sum(delay.duration.mean for delay in delays) / HOUR


def seats(model, task="check"):
    return sum(model.agent[name].count for name in model.node[task].agents)


@pytest.fixture(scope="module")
def from_ends():
    return discover(checked().log(), as_of=NOW)


def test_end_times_show_a_queue(from_ends):
    model, capacity = from_ends.model, from_ends.report.capacities["check"]
    assert capacity.basis == "inferred"
    assert capacity.low < 120 < capacity.high < 1.1 * capacity.low
    assert model.node["check"].duration.mean == pytest.approx(HOUR, rel=0.04)
    assert (seats(model), delay_hours(model), from_ends.report.delay_share) == (3, 0, 0)
    assert any("'check' was inferred" in note for note in from_ends.report.notes)


@pytest.mark.parametrize(
    ("office", "record", "basis", "tolerance"),
    [
        ({}, {"starts": True}, "observed", 0.04),
        ({}, {"names": False}, "inferred", 0.04),
        ({}, {"names": False, "starts": True}, "observed", 0.04),
        ({}, {"dates": True}, "inferred", 0.08),
        ({"hours": 0.5, "breaks": 0.5}, {"starts": True}, "inferred", 0.06),
        ({"hours": 0.5, "breaks": 0.5}, {}, "inferred", 0.06),
        ({"own_queues": True}, {}, "inferred", 0.04),
    ],
    ids=["both times", "no names", "starts and no names", "dates", "unlogged", "unlogged ends", "own queues"],
)
def test_the_capacity_is_found_whatever_is_recorded(office, record, basis, tolerance):
    model = found(checked(**office), **record)
    assert (model.capacities["check"].basis, seats(model)) == (basis, 3)
    assert model.capacities["check"].per_week == pytest.approx(120, rel=tolerance)
    assert model.policy.assignment == ("any" if office.get("own_queues") else "first_free")


@pytest.mark.parametrize("record", [{"starts": True}, {}, {"names": False}], ids=str)
def test_unlogged_work_at_a_moderate_load(record):
    """Three people with 60% of 40 hours each can do 144 checks of half an hour."""
    office = Office()
    office.serve_between_chores("check", 0.5, share=0.4)
    capacity = found(office, **record).capacities["check"]
    assert capacity.basis == "inferred" and capacity.low < 144 < capacity.high
    assert capacity.per_week == pytest.approx(144, rel=0.1)


def test_a_delay_that_ends_at_night_keeps_its_length_and_the_shifts():
    office = Office()
    office.serve(office.after_real_hours(office.releases, office.draw(23, 0.4)), {"check": 0.01}, 2)
    model = learn(office.log(starts=True), as_of=NOW).model
    assert model.doubts == ()
    assert (model.node["wait for check"].calendar, delay_hours(model)) == (None, pytest.approx(23, rel=0.15))
    shifts = model.calendars[model.agent["check 0"].calendar].shifts
    assert sum(s.span[1] - s.span[0] for s in shifts if "mon" in s.days) > 7 * HOUR


def test_a_fallback_keeps_the_queues_that_were_observed(monkeypatch):
    def misreading(log, **known):
        """Loses the delay before a quiet step, unless told to take the step as a delay."""
        result = discover(log, **known)
        if known.get("as_delays") or known.get("delays_only"):
            return result
        lost = {"duration": Fixed(value=0), "overrides": ()}
        nodes = [n.model_copy(update=lost) if isinstance(n, Delay) else n for n in result.model.nodes]
        return replace(result, model=result.model.replace(nodes=nodes))

    office = Office()
    office.serve(office.serve(office.releases, {"check": 1.0}) + office.draw(40), {"file": 0.01}, 2)
    monkeypatch.setattr(learning, "discover", misreading)
    model = learn(office.log(starts=True), as_of=NOW).model
    assert "queues at the busy steps alone" in model.doubts[0]
    assert model.capacities["check"].basis == "observed"
    assert model.capacities["check"].per_week == pytest.approx(120, rel=0.04)


def test_dates_do_not_make_poisson_arrivals_lumpy():
    arrivals = found(Office(), dates=True).arrivals
    assert arrivals.uncertainty == pytest.approx(1600**-0.5, rel=0.15)
    assert arrivals.interarrival.mean == pytest.approx(7 * 24 * HOUR / 100, rel=0.03)


@pytest.mark.parametrize("starts", [False, True])
def test_a_delay_before_a_queue_stays_a_delay(starts):
    model = found(checked(1.05, delay=6), starts=starts)
    assert model.capacities["check"].per_week == pytest.approx(120 / 1.05, rel=0.07)
    assert delay_hours(model) == pytest.approx(6, rel=0.2)


@pytest.mark.parametrize("names", [True, False])
def test_people_with_two_tasks_are_one_team(names):
    office = Office()
    office.serve(office.releases, {"check": 0.7, "pack": 0.3})
    model = found(office, names=names)
    assert set(model.node["check"].agents) == set(model.node["pack"].agents)
    assert [model.node[name].duration.mean / HOUR for name in ("check", "pack")] == pytest.approx(
        [0.7, 0.3], rel=0.06
    )


def test_parallel_branches_have_their_own_queues():
    office = Office()
    ends = office.serve(office.releases, {"check": 1.0}), office.serve(office.releases, {"pack": 0.64}, 2)
    office.stamp("send", np.maximum(*ends))
    model = found(office)
    assert [model.capacities[name].per_week for name in ("check", "pack")] == pytest.approx(
        [120, 125], rel=0.05
    )
    assert not any(isinstance(node, Delay) for node in model.nodes)


DELAYS = {
    "short": lambda office: office.releases + office.draw(0.5, 1.0),
    "long": lambda office: office.releases + office.draw(10),
    "steady": lambda office: office.releases + office.draw(2, 0.05),
    "seasonal": lambda office: office.releases + office.draw(3) * (1.1 + np.sin(office.releases / 25)),
    "daily truck": lambda office: np.ceil(office.releases / 8) * 8 - 0.01,
    "full pallet": lambda office: np.repeat(office.releases[9::10], 10) + office.draw(0.01),
}


@pytest.mark.parametrize(
    ("kind", "record"),
    [*((kind, {}) for kind in DELAYS), ("long", {"dates": True}), ("steady", {"names": False})],
)
def test_a_true_delay_does_not_become_a_queue(kind, record):
    office = Office()
    office.stamp("check", DELAYS[kind](office))
    model = found(office, **record)
    assert (model.capacities["check"].basis, model.node["check"].duration.mean) == ("unknown", 0)


def test_an_unknown_capacity_lies_above_the_throughput():
    office = Office()
    office.stamp("check", DELAYS["long"](office))
    model = found(office, names=False)
    capacity, least = model.capacities["check"], at_capacity(model, "low")
    assert capacity.low > 100 and capacity.high is None
    assert (seats(model), seats(least)) == (UNLIMITED, 1)
    assert 7 * 24 * HOUR / least.node["check"].duration.mean == pytest.approx(capacity.low, rel=0.01)
    assert at_capacity(model, "high") == model


def test_the_ends_of_an_inferred_range_scale_the_work(from_ends):
    model, capacity = from_ends.model, from_ends.model.capacities["check"]
    for bound, rate in (("low", capacity.low), ("high", capacity.high)):
        hours = at_capacity(model, bound).node["check"].duration.mean / HOUR
        assert 3 * 40 / hours == pytest.approx(rate, rel=0.02)


def test_a_stated_capacity_makes_a_queue_and_a_refresh_keeps_it():
    office = Office()
    office.stamp("check", DELAYS["long"](office))
    log, stated = office.log(names=False), StatedCapacity(per_day={"check": 32}, people={"check": 2})
    model = learn(log, as_of=NOW, stated=stated).model
    for version in (model, refresh(model, log, Refresh(), as_of=NOW).model):
        assert (version.capacities["check"].basis, seats(version), version.stated_capacity) == (
            "stated",
            2,
            stated,
        )
        assert version.node["check"].duration.mean == pytest.approx(HOUR / 2, rel=0.03)
        assert 9 < delay_hours(version) < 9.7  # the rest of the ten hours is now work and queueing
    assert DiscoveryRequest().stated(log, model) == stated
    assert DiscoveryRequest(capacity={}).stated(log, model) == StatedCapacity()
    with pytest.raises(InvalidInput, match="chek"):
        DiscoveryRequest(capacity={"per_day": {"chek": 3}}).stated(log, model)


def test_a_stated_availability_slows_the_logged_work():
    stated = {"availability": {f"check {n}": 0.5 for n in range(3)}}
    model = found(checked(0.5, breaks=0.5), stated, starts=True)
    assert {model.agent[name].speed for name in stated["availability"]} == {0.5}
    assert model.capacities["check"].per_week == pytest.approx(120, rel=0.04)


def test_a_refresh_infers_again_and_keeps_what_a_short_log_cannot_tell(from_ends):
    quicker = refresh(from_ends.model, checked(0.8).log(), Refresh(), as_of=NOW).model
    assert quicker.capacities["check"].per_week == pytest.approx(150, rel=0.04)
    short = refresh(from_ends.model, checked().log(), Refresh(), as_of=NOW - timedelta(weeks=15)).model
    assert short.node["check"] == from_ends.model.node["check"]


def test_a_hidden_queue_drifts_only_when_it_changes(from_ends):
    model = from_ends.model.replace(learned_until=None)
    same, slower = (
        drift_of(model, checked(hours).log(), since=NOW - timedelta(weeks=4), as_of=NOW)
        for hours in (1, 1.25)
    )
    assert not same.drifted
    assert [entry.node for entry in slower.durations if entry.drifted] == ["check"]
