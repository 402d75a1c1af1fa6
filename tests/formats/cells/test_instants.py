from datetime import UTC, datetime, timedelta

import pytest

from app.core.errors import InvalidInput
from app.formats import ReadOptions, read_log


def ends(*times, timezone="UTC", **options):
    text = "case;activity;end\n" + "".join(f"1;A;{time}\n" for time in times)
    return (
        read_log(text.encode(), ReadOptions(**options), timezone=timezone)
        .log.events["completed_at"]
        .to_list()
    )


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


SPELLINGS = """2024-03-25T14:30:00Z|2024-03-25 15:30:00+01:00
2024-03-25 09:30:00.000-0500|2024-03-25T20:00+05:30
2024-03-25 14:30|2024/03/25 14:30:00.000|25.03.2024 14:30:00,0|25/3/24 14:30|25-Mar-2024 14:30|25-MAR-24 14:30
March 25th, 2024 at 2:30 PM|25. März 2024 14:30|Mon, 25 Mar 2024 14:30:00 GMT|Mon Mar 25 15:30:00 CET 2024
2024-03-25 14:30:00 UTC|2024-03-25 16:30:00 +0200|2024-03-25T15:30:00+01:00[Europe/Paris]|20240325143000
20240325T143000Z|1711377000|1711377000000|45376.6041666667|2024年3月25日 14:30|2024-03-25 15:30:00+01"""


def test_every_spelling_gives_the_same_instant_even_in_one_column():
    spellings = SPELLINGS.replace("\n", "|").split("|")
    assert dict(zip(spellings, ends(*spellings), strict=True)) == dict.fromkeys(
        spellings, utc(2024, 3, 25, 14, 30)
    )


def test_noon_midnight_and_fractions():
    assert ends(
        "3/25/2024 12:00 AM", "3/25/2024 12:00 PM", "3/25/2024 24:00", "3/25/2024 0:00:00.1234567"
    ) == [
        utc(2024, 3, 25),
        utc(2024, 3, 25, 12),
        utc(2024, 3, 26),
        utc(2024, 3, 25, 0, 0, 0, 123456),
    ]


@pytest.mark.parametrize(
    "time",
    ["2024-02-30", "2024-03-25 25:00", "2024-03-25 10:00:00 CST", "0024-03-25 10:00:00Z", "9999-12-31", "7"],
)
def test_what_is_no_instant_is_refused(time):
    with pytest.raises(InvalidInput, match="line 2"):
        ends(time)


def test_day_and_month_are_never_guessed():
    with pytest.raises(InvalidInput, match=r"'01/02/2024' \(line 2\).*01 February.*02 January.*day_order"):
        ends("01/02/2024", "03/03/2024")
    with pytest.raises(InvalidInput, match="change places"):
        ends("13/02/2024", "02/13/2024")
    assert ends("01/02/2024", day_order="month_first") == [utc(2024, 1, 2)]
    assert ends("01/02/2024", "13/02/2024")[0] == utc(2024, 2, 1)
    assert ends("24-02-01", day_order="year_first") == [utc(2024, 2, 1)]


def test_one_column_settles_the_day_order_of_another():
    events = read_log(b"case,activity,start,end\n1,A,01/02/2024,01/13/2024").log.events
    assert events["started_at"][0] == utc(2024, 1, 2)


def test_local_times_follow_the_twins_zone_and_offsets_do_not():
    times = ends("2024-01-05 12:00", "2024-07-05 12:00", "2024-07-05 12:00Z", timezone="Europe/Berlin")
    assert [time.hour for time in times] == [11, 10, 12]


@pytest.mark.parametrize(
    ("start", "end", "minutes"),
    [("2024-10-27 02:50", "2024-10-27 02:10", 20), ("2024-03-31 01:50", "2024-03-31 02:10", 20)],
)
def test_work_across_a_clock_change_keeps_its_length(start, end, minutes):
    reading = read_log(f"case,activity,start,end\n1,A,{start},{end}".encode(), timezone="Europe/Berlin")
    (event,) = reading.log.events.iter_rows(named=True)
    assert event["completed_at"] - event["started_at"] == timedelta(minutes=minutes)
    assert "clock change" in reading.warnings[0]


def test_an_unknown_zone_is_refused():
    with pytest.raises(InvalidInput, match="'Berlin'"):
        ends("2024-01-05", timezone="Berlin")


def test_a_night_shift_under_one_date_ends_the_next_day():
    events = read_log(b"case,activity,date,start,end\n1,A,2024-01-05,23:00,01:00").log.events
    assert events.row(0)[3:5] == (utc(2024, 1, 5, 23), utc(2024, 1, 6, 1))
