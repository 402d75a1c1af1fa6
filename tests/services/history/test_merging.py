from datetime import UTC, datetime
from itertools import permutations

import polars as pl

from app.process.log import EVENT_SCHEMA
from app.services.history.merging import merge_reports

NINE, TEN, NOON = (datetime(2025, 3, 3, hour, tzinfo=UTC) for hour in (9, 10, 12))


def merged(reports):
    rows = [("7", "Pack", *report) for report in reports]
    return {row[2:] for row in merge_reports(pl.DataFrame(rows, EVENT_SCHEMA, orient="row")).iter_rows()}


def test_partial_reports_add_up_in_any_order():
    reports = [("Ann", NINE, None, '{"a":"1"}'), (None, NINE, TEN, None), (None, None, TEN, '{"b":"2"}')]
    for order in permutations(reports):
        assert merged(order) == {("Ann", NINE, TEN, '{"a":"1","b":"2"}')}


def test_reports_that_contradict_each_other_are_separate_events():
    reports = {("Ann", NINE, TEN, None), ("Bo", NINE, TEN, None), ("Ann", NINE, NOON, None)}
    assert merged(reports) == reports


def test_a_merged_event_keeps_the_place_of_its_first_report():
    rows = [("7", name, agent, None, TEN, None) for name, agent in [("Z", None), ("A", None), ("Z", "Ann")]]
    events = merge_reports(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"))
    assert events["activity", "agent"].rows() == [("Z", "Ann"), ("A", None)]
