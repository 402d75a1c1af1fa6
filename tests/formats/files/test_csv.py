import gzip
import json
import unicodedata
from datetime import UTC, datetime

import pytest

from app.core.errors import InvalidInput
from app.formats import ReadOptions, preview_log, read_log
from app.process.log import EVENT_SCHEMA, ORDER_SCHEMA

CLEAN = """case_id,activity,resource,start_time,end_time
007,Prüfen,Zoë,2024-01-05T09:00:00Z,2024-01-05T09:30:00Z
NA,Ship,10913,2024-01-25T13:00:00Z,
"""


def at(day, hour, minute=0, month=1):
    return datetime(2024, month, day, hour, minute, tzinfo=UTC)


def end_of(day):
    return at(day, 23, 59).replace(second=59)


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
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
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
    assert reading.log.orders[:, :9].rows() == [
        ("1", None, None, "Acme", None, None, end_of(9), None, "1234.5")
    ]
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


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"case,activity,end\n", "no events"),
        (b"case,what,end\n1,A,2024-01-05", "no column for activity.*'what'.*activity_column"),
        (b"case,activity\n1,A", "end_column"),
        (b"Case ID,case_key,activity,end\n1,2,A,2024-01-05", "both 'Case ID' and 'case_key'.*order_column"),
        (b"case,activity,end,end\n1,A,2024-01-05,2024-01-06", "both 'end' and 'end \\(2\\)'"),
        (b"case,activity,end\n1,A,09:00", "times of day"),
        (b'case,activity,end\n1,"A,2024-01-05\n2,B,2024-01-05', "line 2 .*quote"),
        (b'case,activity,end,profit\n1,A,2024-01-05,"1,234"', "'1,234' \\(line 2.*option decimal"),
        (b"case,activity,end,due,lost\n1,A,2024-01-05,2024-01-09,2024-01-08", "lost_at lies before due_at"),
        (b"case,activity,end\n1," + b"A" * 501 + b",2024-01-05", "at most 500"),
        (b"case,activity,end\n" + b"1,A,2024-01-05\n" * 20 + b"1,A\0,2024-01-05", "line 22.*NUL"),
        ("case,activity,end\n1,Prüfen für,2024-01-05\n".encode() + b"2,\xff,2024-01-05", "line 3.*encoding"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause_and_the_mend(content, message):
    with pytest.raises(InvalidInput, match=message):
        read(content)


def test_options_name_columns_and_switch_them_off():
    text = "Ref,What,user,Tag,Wann,customer\n1,A,Ann,2024-01-05,09:00,Acme"
    reading = read(
        text, order_column="ref", activity_column="What", end_column="Tag,Wann", customer_column="none"
    )
    assert reading.log.events.rows() == [("1", "A", "Ann", None, at(5, 9), '{"customer":"Acme"}')]
    with pytest.raises(InvalidInput, match=r"order_column: unknown column 'Reff'.*'Ref'"):
        read(text, order_column="Reff")


def test_a_guessed_code_page_is_said_and_an_option_settles_it():
    content = "case,activity,end\n1,Zamówienie złożone,2024-01-05".encode("cp1250")
    assert "option encoding" in read(content).warnings[0]
    assert read(content, encoding="cp1250").log.events["activity"][0] == "Zamówienie złożone"


def test_a_column_that_only_sounds_like_an_order_term_stays_an_attribute():
    reading = read("case,activity,end,lost\n1,A,2024-01-05,yes")
    assert reading.log.events["attributes"][0] == '{"lost":"yes"}'
    assert "'lost' was not taken" in reading.warnings[0]


def test_an_order_takes_its_first_due_date_and_no_change_is_lost():
    reading = read("case,activity,end,due\n1,B,2024-01-06,2024-01-20\n1,A,2024-01-05,2024-01-10")
    assert reading.log.orders["due_at"].to_list() == [end_of(10)]
    assert reading.log.events["attributes"][0] == '{"due":"2024-01-20"}'


def test_a_lone_start_column_is_the_one_timestamp_unless_it_was_named():
    text = "case,activity,start_time\n1,A,2024-01-05 09:00"
    assert read(text).log.events.row(0)[3:5] == (None, at(5, 9))
    assert read(text, start_column="start_time").log.events.row(0)[3:5] == (at(5, 9), None)


def test_a_start_under_an_unknown_header_is_pointed_out():
    reading = read("case,activity,user,Work started,end\n1,A,Ann,2024-01-05 09:00,2024-01-05 10:00")
    assert "'Work started'" in reading.warnings[0]


def test_an_id_of_six_digits_is_no_time_of_day():
    reading = read("Order,Order Date,activity,end\n101500,2024-01-05,A,2024-01-06")
    assert reading.log.orders["released_at"].to_list() == [at(5, 0)]


def test_a_row_that_is_cut_short_is_mentioned():
    assert "line 3" in read(CLEAN.rstrip(",\n")).warnings[0]


def test_a_dry_run_shows_the_mapping_the_first_rows_and_the_bad_ones():
    preview = preview_log(BAD.encode())
    assert preview.columns == {
        "order_id": "case",
        "activity": "activity",
        "started_at": "start",
        "completed_at": "end",
    }
    assert (preview.events, preview.rejected, preview.first_rejected[0].line) == (1, 5, 6)
    assert preview.first_events[0].completed_at == at(5, 9)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", "创建订单 审核 发货"),
        ("gbk", "下单 付款 签收 张伟"),
        ("gbk", "创建 批准 包装 发货 交付 开票"),
        ("gbk", "接单 发货"),
        ("gbk", "订单 发货 付款"),
        ("cp949", "주문접수 검토 배송"),
        ("cp949", "접수됨 포장했음 싣기 끝"),
        ("cp950", "建立訂單 審核 出貨"),
        ("cp932", "受注 ピッキング 出荷"),
        ("euc_jp", "受注 ピッキング 出荷"),
        ("cp1252", "Änderung Übergabe Öffnen"),
        ("cp1252", "Größe Prüfung"),
    ],
)
def test_a_code_page_is_told_from_a_few_words(encoding, names):
    rows = "".join(f"\n1,{name},2024-01-05" for name in names.split())
    reading = read(f"case,activity,end{rows}".encode(encoding))
    assert reading.log.events["activity"].to_list() == names.split()


@pytest.mark.parametrize("note", ["plain", '"a, b"', '"two\nlines"'])
def test_a_file_that_is_read_in_blocks_loses_nothing(monkeypatch, note):
    monkeypatch.setattr("app.formats.files.delimited._BYTES_AT_ONCE", 5)
    monkeypatch.setattr("app.formats.files.decoding._BYTES_AT_ONCE", 1)
    reading = read("case,activity,end,note" + "".join(f"\n{n},Prüfen,2024-01-05,{note}" for n in range(3)))
    assert reading.log.events["order_id"].to_list() == ["0", "1", "2"]
    assert {json.loads(text)["note"] for text in reading.log.events["attributes"]} == {note.strip('"')}


def test_instants_of_one_layout_may_differ_in_their_offsets():
    ends = ["05T11:00:00.250+02:00", "05T03:30:00.250-0530", "05T09:00:00.250Z", "32T09:00:00.250Z"]
    rows = "".join(f"\n{n},A,2024-01-{end}" for n, end in enumerate(ends))
    reading = read(f"case,activity,end{rows}", skip_bad_rows=True)
    assert reading.log.events["completed_at"].to_list() == [at(5, 9).replace(microsecond=250_000)] * 3
    assert [row.line for row in reading.rejected] == [5]
