from datetime import UTC, datetime

import pytest
from pydantic import ValidationError

from app.process.calendars import WEEKDAYS, Calendar
from app.process.timetable import Timetable, advance, working_time
from tests.building import DAY, HOUR, OFFICE


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def laid_out(calendar, timezone="Europe/Berlin"):
    timetable = Timetable(0, utc("2026-01-01"), utc("2027-01-01"), timezone)
    index = timetable.add(Calendar.model_validate(calendar))
    return *timetable.arrays(), index


@pytest.mark.parametrize(("saturday", "hours"), [("2026-03-21", 8), ("2026-03-28", 7), ("2026-10-24", 9)])
def test_a_night_shift_is_as_long_as_the_clocks_make_it(saturday, hours):
    nights = laid_out({"shifts": [{"days": ["sat"], "start": "22:00", "end": "06:00"}]})
    assert working_time(*nights, utc(saturday), utc(saturday) + 2 * DAY) == hours * HOUR


def test_office_hours_follow_daylight_saving():
    assert advance(*laid_out(OFFICE), utc("2026-03-27T15:00"), 2 * HOUR) == utc("2026-03-30T08:00")


def test_own_and_public_holidays_are_free():
    easter = laid_out(OFFICE | {"public_holidays": "DE-BY", "holidays": ["2026-04-07"]})
    assert advance(*easter, utc("2026-04-02T15:00"), HOUR) == utc("2026-04-08T08:00")


def test_overlapping_shifts_count_once():
    shifts = [
        {"days": WEEKDAYS, "start": start, "end": end}
        for start, end in [("06:00", "14:00"), ("12:00", "20:00")]
    ]
    assert working_time(*laid_out({"shifts": shifts}), utc("2026-02-01"), utc("2026-02-08")) == 7 * 14 * HOUR


@pytest.mark.parametrize(("field", "value"), [("public_holidays", "Narnia"), ("timezone", "Mars/Olympus")])
def test_an_unknown_place_is_named(field, value):
    with pytest.raises(ValidationError, match=value):
        Calendar.model_validate(OFFICE | {field: value})
