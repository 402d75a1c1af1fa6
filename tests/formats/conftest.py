"""One small log, written by hand in every format."""

import gzip
import json
import os
import sqlite3
import zipfile
from contextlib import closing
from datetime import datetime
from io import BytesIO
from pathlib import Path

import openpyxl
import polars as pl
import pytest

ROWS = [("007", "Check", "Zoë", "2024-01-05T09:00:00"), ("NA", "Ship", "10913", "2024-01-25T13:00:00")]
HEADER = ("order_id", "activity", "agent", "completed_at")


def zipped(files):
    content = BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in files.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def workbook():
    book, content = openpyxl.Workbook(), BytesIO()
    book.active.append(["Read me first"])
    page = book.create_sheet("Events")
    for row in (["January"], [], HEADER, [7, "Check", "Zoë"], ["NA", "Ship", 10913]):
        page.append(row)
    page["A4"].number_format = "000"
    page["D4"], page["D5"] = (datetime.fromisoformat(row[3]) for row in ROWS)
    book.save(content)
    return content.getvalue()


def open_document():
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(f"<table:table-row>{(cell * 4).format(*row)}</table:table-row>" for row in (HEADER, *ROWS))
    spaces = (
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    content = (
        f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
        f'<table:table table:name="Events">{rows}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def parquet():
    content = BytesIO()
    frame = pl.DataFrame(ROWS, HEADER, orient="row")
    frame.with_columns(pl.col("completed_at").str.to_datetime(time_zone="UTC")).write_parquet(content)
    return content.getvalue()


def sqlite(version):
    with closing(sqlite3.connect(":memory:")) as database:

        def table(name, columns, rows):
            database.execute(f"CREATE TABLE {name} ({', '.join(map(json.dumps, columns.split()))})")
            database.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * len(columns.split()))})", rows)

        objects, links = [(row[0], "order") for row in ROWS], [(row[1], row[0]) for row in ROWS]
        if version == 1:
            table("EVENTS", "ocel:eid ocel:activity resource ocel:timestamp", [(r[1], *r[1:]) for r in ROWS])
            table("OBJECTS", "ocel:oid ocel:type", objects)
            table("RELATIONS", "ocel:eid ocel:oid", links)
        else:
            table("object", "ocel_id ocel_type", objects)
            table("event_object", "ocel_event_id ocel_object_id", links)
            table("object_map_type", "ocel_type ocel_type_map", [("order", "Order")])
            table("event_map_type", "ocel_type ocel_type_map", [(row[1], row[1]) for row in ROWS])
            for row in ROWS:
                table(f"event_{row[1]}", "ocel_id resource ocel_time", [row[1:]])
        database.commit()
        return database.serialize()


def each(template):
    return "".join(template.format(*row) for row in ROWS)


def as_text():
    records = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
    ocel_1 = {
        "ocel:objects": {row[0]: {"ocel:type": "order"} for row in ROWS},
        "ocel:events": {
            a: {"ocel:activity": a, "ocel:timestamp": t, "ocel:omap": [o], "ocel:vmap": {"resource": r}}
            for o, a, r, t in ROWS
        },
    }
    ocel_2 = {
        "objects": [{"id": row[0], "type": "order"} for row in ROWS],
        "events": [
            {
                "type": a,
                "time": t,
                "attributes": [{"name": "resource", "value": r}],
                "relationships": [{"objectId": o}],
            }
            for o, a, r, t in ROWS
        ],
    }
    return {
        "csv": ",".join(HEADER) + each("\n{},{},{},{}"),
        "html saved as xls": "<html><body><table><tr><td colspan=4>January<tr><th>"
        + "<th>".join(HEADER)
        + each("<tr><td>{}<td><b>{}</b><td>{}<td>{}</td></tr>")
        + "</table></body></html>",
        "excel 2003 xml": '<Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet">'
        + "<Worksheet><Table>"
        + "".join(
            f"<Row>{''.join(f'<Cell><Data>{c}</Data></Cell>' for c in r)}</Row>" for r in (HEADER, *ROWS)
        )
        + "</Table></Worksheet></Workbook>",
        "ocel 1 csv": "ocel:eid,ocel:type:order,ocel:activity,resource,ocel:timestamp"
        + each("\ne,['{}'],{},{},{}"),
        "ocel 2 csv": "id,ot:order,activity,resource,timestamp" + each("\ne,{}#placed,{},{},{}"),
        "json": json.dumps({"events": records}, indent=1),
        "json lines": "\n".join(map(json.dumps, records)),
        "xes": '<?xml version="1.0"?><log xmlns="http://www.xes-standard.org/">'
        + each(
            '<trace><string key="concept:name" value="{}"/><event><string key="concept:name" value="{}"/>'
            '<string key="org:resource" value="{}"/><date key="time:timestamp" value="{}"/></event></trace>'
        )
        + "</log>",
        "ocel 1 json": json.dumps(ocel_1),
        "ocel 2 json": json.dumps(ocel_2),
        "ocel 1 xml": "<log><events>"
        + each(
            '<event><string key="activity" value="{1}"/><date key="timestamp" value="{3}"/><list key="omap">'
            '<string key="object-id" value="{0}"/></list><list key="vmap">'
            '<string key="resource" value="{2}"/>'
            "</list></event>"
        )
        + "</events><objects>"
        + each('<object><string key="id" value="{}"/><string key="type" value="order"/></object>')
        + "</objects></log>",
        "ocel 2 xml": "<log><objects>"
        + each('<object id="{}" type="order"/>')
        + "</objects><events>"
        + each(
            '<event type="{1}" time="{3}"><attributes><attribute name="resource">{2}</attribute></attributes>'
            '<objects><relationship object-id="{0}"/></objects></event>'
        )
        + "</events></log>",
    }


@pytest.fixture(scope="session")
def files():
    texts = as_text()
    return {name: text.encode() for name, text in texts.items()} | {
        "xes in latin-1": texts["xes"].replace('"?>', '" encoding="ISO-8859-1"?>').encode("latin-1"),
        "json lines from an old mac": texts["json lines"].replace("\n", "\r").encode(),
        "xes in utf-16": texts["xes"].encode("utf-16"),
        "xes in gzip": gzip.compress(texts["xes"].encode(), mtime=0),
        "csv in zip": zipped({"log.csv": texts["csv"], "__MACOSX/._log.csv": "x"}),
        "excel": workbook(),
        "ods": open_document(),
        "parquet": parquet(),
        "ocel 1 sqlite": sqlite(1),
        "ocel 2 sqlite": sqlite(2),
    }


@pytest.fixture(scope="session")
def zip_of():
    return zipped


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("ORDERTWIN_BENCHMARK_DATA", "../shared/data"))
    if not folder.is_dir():
        pytest.skip("the public data is absent; set ORDERTWIN_BENCHMARK_DATA")
    return folder
