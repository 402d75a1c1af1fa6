import json

import polars as pl

from app.process.endings import CANCELLING_ACTIVITY, Endings, declare_ending, endings_in

EVENTS = pl.DataFrame({"order_id": ["1", "1", "2", "3"], "attributes": ['{"a":"b"}', None, None, "{}"]})


def test_a_declaration_is_read_back_and_keeps_the_other_attributes():
    events = declare_ending(declare_ending(EVENTS, 'Zu "Hause"'), "Void", CANCELLING_ACTIVITY)
    assert endings_in(events) == Endings(finishing=['Zu "Hause"'], cancelling=["Void"])
    assert json.loads(events["attributes"][0])["a"] == "b"


def test_named_activities_take_precedence_over_declared_ones():
    events = declare_ending(EVENTS, "Paid")
    assert endings_in(events, Endings(finishing=["Shipped"])) == Endings(finishing=["Shipped"])
    assert endings_in(EVENTS) == Endings()
