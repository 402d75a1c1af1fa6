import gzip
import json
from datetime import UTC, datetime

import pytest

from app.formats import ReadOptions, read_log
from app.process.errors import InvalidInput
from app.process.log import EVENT_SCHEMA, ORDER_SCHEMA

CLEAN = """case_id,activity,resource,start_time,end_time
007,Prüfen,Zoë,2024-01-05T09:00:00Z,2024-01-05T09:30:00Z
NA,Ship,10913,2024-01-25T13:00:00Z,
"""


def at(day, hour, minute=0, month=1):
    return datetime(2024, month, day, hour, minute, tzinfo=UTC)


EVENTS = [
    ("007", "Prüfen", "Zoë", at(5, 9), at(5, 9, 30), None),
    ("NA", "Ship", "10913", at(25, 13), None, None),
]


def read(text, timezone="UTC", **options):
    content = text if isinstance(text, bytes) else text.encode()
    return read_log(content, ReadOptions(**options), timezone=timezone)


def test_a_clean_file_gives_its_events_in_the_schema_of_a_log():
    reading = read(CLEAN)
    assert reading.log.events.rows() == EVENTS
    assert (reading.log.events.schema, reading.log.orders.schema) == (EVENT_SCHEMA, ORDER_SCHEMA)
    assert reading.columns["order_id"] == "case_id"
    assert reading.warnings == reading.rejected == []


SAVED_AS = {
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "quoted and padded": "\n".join(" , ".join(f'"{c}"' for c in row.split(",")) for row in CLEAN.split()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": "sep=,\nOrders, January,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "header repeated": CLEAN + CLEAN.split()[0],
    "pandas floats": CLEAN.replace("10913", "10913.0"),
    "null for no end": CLEAN.replace(",\n", ",NULL\n"),
    "guarded zeros": CLEAN.replace("007", '="007"'),
    **{
        tool: CLEAN.replace(CLEAN.split()[0], header)
        for tool, header in {
            "disco": "Case ID,Activity,Resource,Start Timestamp,Complete Timestamp",
            "pm4py": "case:concept:name,concept:name,org:resource,start_timestamp,time:timestamp",
            "celonis": "_CASE_KEY,ACTIVITY_EN,USER_NAME,EVENTTIME_START,EVENTTIME",
        }.items()
    },
    "sap": "AUFNR;LTXA1;PERNR;ISDD;ISDZ;IEDD;IEDZ\n007;Prüfen;Zoë;20240105;090000;20240105;093000\n"
    "NA;Ship;10913;20240125;130000;00000000;000000",
    "date and time apart": "Case;Task;User;Start Date;Start Time;End Date;End Time\n"
    "007;Prüfen;Zoë;05.01.2024;9:00;05.01.2024;9:30\nNA;Ship;10913;25.01.2024;13:00;;",
    "one date for both": "Case,Task,User,Date,Start,End\n"
    "007,Prüfen,Zoë,1/5/24,9:00 AM,9:30 AM\nNA,Ship,10913,1/25/24,1:00 PM,",
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_however_it_was_saved_it_gives_the_same_events(way):
    assert read(SAVED_AS[way]).log.events.rows() == EVENTS


def test_order_columns_go_to_the_orders_and_the_rest_to_attributes():
    reading = read(
        "case;activity;end;enable_time;Customer;Due Date;Profit;note\n"
        '1;A;2024-01-05 09:00;2024-01-05 08:00;Acme;2024-01-09;1.234,50 €;"say ""hi"";\nbye"\n'
        "1;B;2024-01-05 10:00;;;;;\n2;A;2024-01-05 11:00;;;;;"
    )
    assert reading.log.orders.rows() == [("1", None, None, "Acme", None, None, at(9, 0), None, "1234.5")]
    first, *others = reading.log.events["attributes"]
    assert json.loads(first) == {"enable_time": "2024-01-05 08:00", "note": 'say "hi";\nbye'}
    assert others == [None, None]
    assert reading.log.events["started_at"].count() == 0


BAD = (
    'Title\ncase,activity,start,end\n1,"two\nlines",,2024-01-05 09:00\n\n,A,,2024-01-05 09:00\n'
    "2,A,,soon\n3,A,2024-01-05 10:00,2024-01-05 09:00\n4,A,,\n5,A,B,,2024-01-05 09:00\n"
)


def test_bad_rows_are_listed_by_their_line_in_the_file():
    with pytest.raises(
        InvalidInput, match=r"5 rows.*line 6: column 'case' is empty.*line 7.*'soon'.*skip_bad"
    ):
        read(BAD)


def test_bad_rows_are_skipped_on_request():
    reading = read(BAD, skip_bad_rows=True)
    assert [row.line for row in reading.rejected] == [6, 7, 8, 9, 10]
    assert reading.log.events["activity"].to_list() == ["two\nlines"]
