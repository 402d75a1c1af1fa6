from datetime import UTC, datetime

import polars as pl
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, MetaData, Table, Text, select

from app.store import binary_copy
from app.store.database import Timestamp
from app.store.frames import among, write_frame

TEXTS = ["", "NULL", "\\N", 'a,"b"\r\n\\.\n', "{Zoë} 注文 🚚", " \\", "x" * 70_000]


def test_every_value_arrives_as_it_was_sent(backend, monkeypatch):
    monkeypatch.setattr(binary_copy, "_ROWS_AT_ONCE", 3)
    kinds = {"n": Integer, "text": Text, "big": BigInteger, "real": Double, "flag": Boolean, "at": Timestamp}
    table = Table("sent", MetaData(), *map(Column, kinds, kinds.values()), prefixes=["TEMPORARY"])
    rows = [
        (n - 2, text, -(2**62) + n, n / 3, n % 2 == 0, datetime(1960 + 20 * n, 1, 1, 0, 0, 0, n, UTC))
        for n, text in enumerate(TEXTS)
    ]
    rows += [(n, None, None, None, None, None) for n in range(10, 15)]
    with backend.engine.connect() as db:
        table.create(db)
        write_frame(db, table, pl.DataFrame(rows, list(kinds), orient="row"))
        assert db.execute(select(table).order_by(table.c.n)).all() == rows
        for names in ([], TEXTS, *([text] for text in TEXTS)):
            found = select(table.c.text).where(among(table.c.text, names)).order_by(table.c.n)
            assert db.scalars(found).all() == names
