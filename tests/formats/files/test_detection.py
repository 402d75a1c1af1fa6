import gzip
import json
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core.errors import InvalidInput
from app.formats import ReadOptions, preview_log, read_log, read_orders


def test_every_format_is_recognised_by_content_and_gives_the_same_events(files):
    expected = [
        ("007", "Check", "Zoë", None, datetime(2024, 1, 5, 9, tzinfo=UTC), None),
        ("NA", "Ship", "10913", None, datetime(2024, 1, 25, 13, tzinfo=UTC), None),
    ]
    events = {
        name: read_log(content, filename="log.txt").log.events.rows() for name, content in files.items()
    }
    assert events == dict.fromkeys(files, expected)


def test_what_unpacks_to_more_than_the_limit_is_refused(files, zip_of):
    large = files["csv"] + b"\n" * 5000
    for content in (gzip.compress(large), zip_of({"log.csv": large}), files["excel"]):
        with pytest.raises(InvalidInput, match="limit of 4,000 bytes"):
            read_log(content, max_unpacked_bytes=4000)
    with pytest.raises(InvalidInput, match="limit of 50 bytes"):
        read_log(files["parquet"], max_unpacked_bytes=50)


def test_a_file_that_is_cut_off_is_refused(files):
    for name in files.keys() - {"csv", "ocel 1 csv", "ocel 2 csv"}:
        with pytest.raises(InvalidInput):
            read_log(files[name][: len(files[name]) * 3 // 4])


def test_one_of_several_files_in_an_archive_must_be_named(files, zip_of):
    archive = zip_of({"a.csv": files["csv"], "b.txt": "notes"})
    with pytest.raises(InvalidInput, match=r"a\.csv.*b\.txt.*option sheet"):
        read_log(archive)
    assert read_log(archive, ReadOptions(sheet="a.csv")).log.events.height == 2


def test_the_public_workbooks_give_the_same_events(public_data):
    paths = [public_data.parent / "cases" / name for name in ("log.xls", "log.ods", "html_table.xls")]
    if not all(path.exists() for path in paths):
        pytest.skip("the sample workbooks are absent")
    first, *others = (read_log(path).log.events.rows() for path in paths)
    assert len(first) == 5 and others == [first, first]


def test_xml_entities_are_refused(files):
    content = (
        files["xes"].replace(b"<log", b'<!DOCTYPE log [<!ENTITY e "Ship">]><log').replace(b"Check", b"&e;")
    )
    with pytest.raises(InvalidInput, match="entities"):
        read_log(content)


def test_a_broken_json_line_is_a_bad_row(files):
    reading = read_log(files["json lines"] + b'\n\n{"order_id": \n[]', ReadOptions(skip_bad_rows=True))
    assert ([row.line for row in reading.rejected], reading.log.events.height) == ([4, 5], 2)


def test_ocel_is_flattened_on_the_type_that_is_named():
    objects = [{"id": name, "type": name[:-1]} for name in ("item1", "item2", "parcel1")]
    events = [
        {
            "type": activity,
            "time": "2024-01-05T09:00:00Z",
            "relationships": [{"objectId": o} for o in related],
        }
        for activity, related in (("Pack", ["item1", "item2", "parcel1"]), ("Send", ["parcel1"]))
    ]
    content = json.dumps({"objects": objects, "events": events}).encode()
    with pytest.raises(InvalidInput, match=r"'item' \(2\), 'parcel' \(1\).*object_type"):
        read_log(content)
    reading = read_log(content, ReadOptions(object_type="item"))
    assert reading.log.events.select("order_id", "activity").rows() == [("item1", "Pack"), ("item2", "Pack")]
    assert "left out: 1" in reading.warnings[0]


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ("2 Ann complete, 1 Ann start", [("Ann", 1, 2)]),
        ("1 Ann start, 2 Bo start, 3 Bo complete, 4 Ann complete", [("Bo", 2, 3), ("Ann", 1, 4)]),
        ("1 Ann start, 2 Bo complete", [("Bo", 1, 2)]),
        (
            "1 Ann complete, 2 Ann start, 3 Ann complete, 4 Ann start",
            [("Ann", None, 1), ("Ann", 2, 3), ("Ann", 4, None)],
        ),
        ("1 Ann start, 2 Ann complete, 2 Ann start, 3 Ann complete", [("Ann", 1, 2), ("Ann", 2, 3)]),
        ("1 Ann SCHEDULE, 2 Ann START, 3 Ann ate_abort, 4 Ann withdraw", [("Ann", 2, 3)]),
    ],
)
def test_starts_and_completions_are_paired(steps, expected):
    rows = "".join("\n1,A,2024-01-0{},{},{}".format(*step.split()) for step in steps.split(","))
    events = read_log(f"case,activity,timestamp,resource,lifecycle{rows}".encode()).log.events
    assert [
        (agent, start and start.day, end and end.day) for _, _, agent, start, end, _ in events.rows()
    ] == expected


DAMAGE = st.lists(
    st.tuples(
        st.integers(0, 1000),
        st.integers(0, 12),
        st.binary(max_size=4)
        | st.sampled_from([b'"', b",", b"\n", b"\r", b"[]", b"null", b"\\ud800", b"^", b"*"]),
    ),
    min_size=1,
    max_size=3,
)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(data=st.data(), damage=DAMAGE)
def test_a_damaged_file_gives_a_result_or_a_refusal(files, data, damage):
    content = files[data.draw(st.sampled_from(sorted(files)))]
    for place, length, insert in damage:
        start = len(content) * place // 1000
        content = content[:start] + insert + content[start + (length or len(insert)) :]
    try:
        assert preview_log(content).events > 0
    except InvalidInput as error:
        assert str(error)


CELLS = st.text(max_size=8) | st.from_regex(
    r"[0-9]{1,4}[-./][0-9]{1,2}[-./][0-9]{2,4}( [0-9:.+APZ]{4,12})?", fullmatch=True
)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    st.binary(max_size=50) | st.lists(CELLS, min_size=6, max_size=6).map(lambda row: ";".join(row).encode())
)
def test_any_bytes_give_a_result_or_a_refusal(body):
    for read, header in (
        (read_log, b"case;activity;start;end;profit;x\n"),
        (read_orders, b"id;released;due;profit;done;task\n"),
    ):
        for content in (body, header + body):
            try:
                assert read(content, timezone="America/New_York").columns
            except InvalidInput as error:
                assert str(error)


@pytest.mark.slow
def test_every_public_log_loads(public_data):
    for path in [*public_data.glob("logs/*"), *public_data.glob("formats/*")]:
        options = ReadOptions(object_type="Purchase Order" if "ocel20" in path.name else None)
        assert read_log(path, options).log.events.height, path.name
