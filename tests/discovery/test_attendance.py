"""People join, leave, take holidays and work rotating shifts. The companies here are simulated by hand."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from app.analysis import ForecastRequest, QuoteRequest, forecast, learn, quote
from app.discovery import Endings, discover, live_state
from app.discovery.resources.workforce import at_once
from app.process.capacity.knowledge import StatedCapacity
from app.process.log import EVENT_SCHEMA, Log
from app.process.orders import Order
from app.process.state import OpenOrder
from tests.building import DAY, HOUR, at

DONE = Endings(finishing=("Work",))
WEEK = 168


def served(releases, work, next_start, people, *, with_starts=True):
    """First come, first served. `next_start(person, hour)` is when they are next there."""
    free, rows = dict.fromkeys(people, 0.0), []
    for number, (release, hours) in enumerate(zip(releases.tolist(), work.tolist(), strict=True)):
        start, _, person = min(
            (next_start(name, max(release, free[name])), free[name], name) for name in people
        )
        free[person] = start + hours
        rows.append((f"o{number}", "Placed", None, None, at(release), None))
        rows.append(
            (f"o{number}", "Work", person, at(start) if with_starts else None, at(start + hours), None)
        )
    return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"))


def team_log(away, with_starts=True):
    """Around the clock for 12 weeks, 2.2 orders an hour, of an hour each. `away` has periods in weeks."""
    random = np.random.default_rng(0)
    releases = np.sort(random.uniform(0, 12 * WEEK, int(2.2 * 12 * WEEK)))

    def next_start(person, hour):
        first, last = away.get(person, (0, 0))
        return last * WEEK if first * WEEK <= hour < last * WEEK else hour

    return served(releases, random.gamma(4, 0.25, len(releases)), next_start, "ABCD", with_starts=with_starts)


@pytest.mark.parametrize("with_starts", [True, False])
@pytest.mark.parametrize(
    ("away", "people"), [({"D": (0, 9)}, 4), ({"D": (7, 99)}, 3), ({"C": (2, 4), "D": (6, 8)}, 4 * 11 / 12)]
)
def test_capacity_is_that_of_the_people_there_are_now(away, people, with_starts):
    found = learn(team_log(away, with_starts), as_of=at(12 * WEEK), endings=DONE)
    staff = [found.model.agent[name] for name in "ABCD"]
    assert found.model.doubts == ()
    assert found.model.capacities["Work"].per_week == pytest.approx(people * WEEK, rel=0.06)
    assert sum(agent.count * agent.speed for agent in staff) == pytest.approx(people, rel=0.03)
    assert not any(calendar.holidays for calendar in found.model.calendars.values())


def test_someone_who_is_on_holiday_is_not_there_tomorrow_but_is_next_month():
    model = discover(team_log({"D": (11, 99)}), as_of=at(12 * WEEK), endings=DONE).model
    days_off = model.calendars[model.agent["D"].calendar].holidays
    assert model.agent["D"].count == 1
    assert at(12 * WEEK + 24).date() in days_off and max(days_off) < at(14 * WEEK).date()


def test_no_orders_are_expected_on_a_friday_afternoon_that_never_had_any():
    releases = np.sort(np.random.default_rng(0).uniform(0, 3 * WEEK, 6000))
    releases = releases[(releases % WEEK < 4 * 24 + 13) & (releases % 24 >= 8) & (releases % 24 < 17)]
    log = served(releases, np.full(len(releases), 0.01), lambda _, hour: hour, "A")
    friday = discover(log, as_of=at(3 * WEEK), endings=DONE).model.arrivals.weekly_profile[4 * 24 : 5 * 24]
    assert all(friday[8:13]) and not any(friday[13:17])


def test_a_few_overlaps_give_nobody_a_second_seat():
    starts = np.arange(200) * 100.0
    assert at_once(starts, starts + np.where(np.arange(200) % 25, 90, 150)) == 1
    assert at_once(starts, starts + 150) == 2


@pytest.fixture(scope="module")
def rotating():
    """Any four of twelve people work from 8 to 17. Until 16, 32 calls of six minutes come an hour."""
    random, days = np.random.default_rng(1), 21
    shifts = [set(random.permutation(12)[:4].tolist()) for _ in range(days + 60)]
    releases = np.sort(24 * random.integers(0, days, 32 * 8 * days) + random.uniform(8, 16, 32 * 8 * days))

    def next_start(person, hour):
        day = next(
            d for d in range(int(hour // 24), len(shifts)) if int(person) in shifts[d] and hour < 24 * d + 17
        )
        return max(hour, 24 * day + 8)

    log = served(releases, random.exponential(0.1, len(releases)), next_start, [str(n) for n in range(12)])
    return log, learn(log, as_of=at(24 * days), endings=DONE)


def test_people_who_come_and_go_become_a_head_count_that_more_calls_overload(rotating):
    log, found = rotating
    capacity, state = found.model.capacities["Work"], live_state(found.model, log, as_of=at(24 * 21))
    assert capacity.stay == pytest.approx(8 * HOUR, rel=0.15)
    assert capacity.load == pytest.approx(0.8 * 8 / 9, abs=0.07)
    assert (found.model.doubts, found.model.load_doubt) == ((), None)
    usual, doubled = (
        forecast(found.model, state, ForecastRequest(horizon=7 * DAY, replications=10, changes=changes))
        for changes in ([], [{"type": "demand", "factor": 2}])
    )
    # Erlang C gives a mean wait of 4.5 minutes, and a day that starts empty has a little less.
    assert usual.lead_time_seconds.mean == pytest.approx((6 + 4.5) * 60, rel=0.2)
    assert "more load than capacity" in doubled.warnings[0]


def test_a_run_starts_from_those_who_are_at_work_while_calls_wait(rotating):
    now = 24 * 21 + 11
    rows = [(f"c{n}", "Placed", None, None, at(now - 0.1), None) for n in range(13)]
    rows.append(("c0", "Work", "3", at(now - 0.05), None, None))
    model = rotating[1].model
    state = live_state(model, Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row")), as_of=at(now))
    # One person has 13 calls to finish, and then this one.
    assert quote(model, state, QuoteRequest()).raw.lead_time_seconds.mean == pytest.approx(14 * 360, rel=0.1)


def test_a_stated_roster_takes_the_place_of_the_people(rotating):
    shifts = [
        {
            "days": ["mon", "tue", "wed", "thu", "fri", "sat", "sun"],
            "start": "08:00",
            "end": "16:00",
            "count": 4,
        }
    ]
    stated = StatedCapacity(roster={"Work": [*shifts, {"start": "10:00", "end": "12:00", "count": 2}]})
    model = discover(rotating[0], as_of=at(24 * 21), endings=DONE, stated=stated).model
    assert [model.agent[name].count for name in model.node["Work"].agents] == [4, 2]
    assert model.capacities["Work"].basis == "stated"
    assert model.capacities["Work"].per_week == pytest.approx((4 * 56 + 2 * 10) * 10, rel=0.05)


def test_a_model_that_misses_the_logs_response_to_load_says_so_first_and_claims_no_spare_capacity(
    monkeypatch,
):
    """Each order takes longer the more are open, in a way in which discovery finds no queue."""
    monkeypatch.setattr("app.discovery.capacity.inference._inferred", lambda *_: None)
    random, ends = np.random.default_rng(0), []
    rates = np.repeat(random.choice([0.2, 0.7], 30), WEEK)
    releases = np.sort(np.repeat(np.arange(30 * WEEK), random.poisson(rates)) + 0.5)
    for release in releases:
        ends.append(release + (6 + 0.9 * sum(end > release for end in ends[-200:])) * random.gamma(3, 1 / 3))
    rows = [
        (f"o{n}", step, None, None, at(time), None)
        for step, times in (("Placed", releases.tolist()), ("Work", ends))
        for n, time in enumerate(times)
    ]
    log, now = Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row")), at(30 * WEEK)
    model = learn(log, as_of=now, endings=DONE).model
    state, more = live_state(model, log, as_of=now), [{"type": "demand", "factor": 2}]
    assert model.capacities["Work"].basis == "unknown"
    assert model.capacities["Work"].low == pytest.approx(rates.mean() * WEEK, rel=0.1)
    for answer in (
        forecast(model, state, ForecastRequest(replications=2, changes=more)),
        quote(model, state, QuoteRequest(replications=20, commit=True)),
    ):
        assert "longer when the backlog is large" in answer.warnings[0]
    assert not quote(model, state, QuoteRequest(replications=20)).doubts

    sold = [OpenOrder(Order(id=f"sold {n}", released_at=now)) for n in range(20)]
    history = replace(state.history, added=frozenset(entry.order.id for entry in sold))
    crowded = replace(state, orders=(*state.orders, *sold), history=history)
    doubts = quote(model, crowded, QuoteRequest(replications=20, commit=True)).doubts
    assert "does not allow for the 20 orders that were added before it" in doubts[1]
