from datetime import UTC, datetime, timedelta

import pytest
from pytest import approx

from app.core.errors import InvalidInput
from app.core.fields import DAY, HOUR, WEEK
from app.jobshop.fleet import FleetQuestion, size_fleet
from app.jobshop.outcome import simulate_shift
from app.jobshop.run import Shift, run_shift
from app.jobshop.snapshot import ShopSnapshot, with_defaults

FRIDAY = datetime(2026, 3, 27, tzinfo=UTC)  # Europe's clocks go forward on the Sunday after it
DAYS = {"shifts": [{"start": "08:00", "end": "16:00"}]}
NIGHTS = {"shifts": [{"start": "16:00", "end": "08:00"}]}
ALWAYS = {
    "shifts": [{"days": ["mon", "tue", "wed", "thu", "fri", "sat", "sun"], "start": "00:00", "end": "24:00"}]
}
SAW = [{"type": "saw"}]


def exactly(value):
    return {"type": "fixed", "value": value}


def shift_from(shop, hour, horizon, timezone="UTC", **state):
    start = with_defaults(shop, ShopSnapshot(as_of=FRIDAY + timedelta(hours=hour), **state))
    return Shift(shop, horizon, start=start, timezone=timezone)


def times_of(action, shift):
    changes = run_shift(shift, trace=shift.length).recorder.changes
    return [change.at for change in changes if change.action == action]


@pytest.mark.parametrize(("timezone", "hour", "weekend"), [("UTC", 15, 64), ("Europe/Berlin", 14, 63)])
def test_a_job_pauses_over_the_weekend(in_a_row, timezone, hour, weekend):
    shop = in_a_row(SAW, {"A": [("saw", 2 * HOUR)]}, calendar=DAYS)
    shift = shift_from(shop, hour, WEEK, timezone, jobs=[{"job": "j", "location": "saw"}])
    assert times_of("exit", shift) == approx([(2 + weekend) * HOUR + 30], abs=0.1)  # 20 m empty, 10 m loaded
    assert run_shift(shift).machine_seconds["saw"]["processing"] == approx(2 * HOUR)


def test_a_job_that_began_yesterday_has_done_only_its_working_time(in_a_row):
    shop = in_a_row(SAW, {"A": [("saw", 3 * HOUR)]}, calendar=DAYS)
    job = {"job": "j", "location": "saw", "stage": "processing", "at": FRIDAY - timedelta(hours=9)}
    assert times_of("release", shift_from(shop, 8, DAY, jobs=[job])) == approx([2 * HOUR])


def test_a_week_has_forty_hours_of_arrivals_and_of_vehicle_time(in_a_row):
    shop = in_a_row(SAW, {"A": [("saw", 300)]}, calendar=DAYS, interarrival=exactly(601))
    outcome = simulate_shift(shift_from(shop, 0, WEEK), 1)
    jobs = 40 * HOUR // 601
    assert outcome.job_types[0].completed + outcome.open_jobs.mean == jobs
    assert outcome.machines[0].states["off_shift"] == approx(128 / 168)
    assert outcome.utilisation.mean == approx(jobs * 50 / (40 * HOUR), rel=0.01)
    assert "off shift for 128.0 of the 168.0 hours" in outcome.warnings[0]


def test_a_vehicle_ends_its_transport_and_takes_no_other(in_a_row):
    shop = in_a_row([{"type": "saw", "calendar": ALWAYS}], {"A": [("saw", 60)]}, calendar=DAYS)
    shift = shift_from(
        shop, 16 - 5 / HOUR, DAY, jobs=[{"job": name, "location": "inventory"} for name in "ab"]
    )
    assert times_of("release", shift) == approx([20 + 60], abs=0.1)
    assert times_of("exit", shift) == []


def test_jobs_go_to_the_machine_that_is_on_shift(in_a_row):
    machines = [
        {"id": "day", "type": "saw", "calendar": DAYS},
        {"id": "night", "type": "saw", "calendar": NIGHTS},
    ]
    shop = in_a_row(machines, {"A": [("saw", 100)]}, interarrival=exactly(700))
    [flow] = simulate_shift(shift_from(shop, 0, 20 * HOUR), 1).job_types
    assert (flow.completed, flow.lead_time_p90_seconds < 200) == (20 * HOUR // 700, True)


def test_a_machine_ages_and_is_repaired_in_working_time(in_a_row):
    upkeep = {"time_to_failure": exactly(7 * HOUR), "repair": exactly(2 * HOUR)}
    shift = shift_from(in_a_row(SAW, {"A": [("saw", 1)]}, calendar=DAYS, machine_upkeep=upkeep), 0, 4.5 * DAY)
    assert times_of("break_down", shift) == approx([15 * HOUR, 3 * DAY + 16 * HOUR])
    assert times_of("be_repaired", shift) == approx([3 * DAY + 9 * HOUR, 4 * DAY + 10 * HOUR])


def test_a_calendar_that_never_closes_changes_nothing(in_a_row):
    upkeep = {"time_to_failure": {"type": "exponential", "mean": 2000}, "repair": exactly(200)}
    route, more = (
        {"A": [("saw", {"type": "exponential", "mean": 70})]},
        {"interarrival": exactly(90), "machine_upkeep": upkeep},
    )
    plain, open_all_week = (
        run_shift(shift_from(in_a_row(SAW, route, calendar=calendar, **more), 20, 8 * HOUR)).responses()
        for calendar in (None, ALWAYS)
    )
    assert open_all_week == approx(plain)


def test_no_fleet_is_sized_on_a_closed_shop(in_a_row):
    shift = shift_from(in_a_row(SAW, {"A": [("saw", 1)]}, calendar=DAYS, interarrival=exactly(60)), 24, DAY)
    assert simulate_shift(shift, 1).utilisation.mean == 0
    with pytest.raises(InvalidInput, match="off shift for the whole horizon"):
        size_fleet(shift, FleetQuestion())
