import json

from sqlalchemy import insert

from app.store.database import open_engine
from app.store.history.claims import claims_on
from app.store.schema import stored_tables, upgrade
from tests.building import at
from tests.stocking import lines


def test_a_released_commit_stands_behind_what_was_known_and_released_by_then(spare_settings):
    known = {  # when it became known, and its release
        "first": (2, None),
        "second": (5, 99),
        "cancelled": (1, None),
        "old": (0, -1),
        "older": (1, -9),
        "between": (3, -20),
        "for later": (0, 50),
        "after": (6, -30),
    }
    commits = [("cancelled", 1, False), ("first", 2, False), ("second", 5, False), ("first", 7, True)]
    engine = open_engine(spare_settings().database_url)
    with engine.connect() as db:
        upgrade(db, "stock")
        tables = {table.name: table for table in stored_tables(db)}

        def add(table, name, **row):
            db.execute(insert(tables[table]).values(twin_id=1, order_id=name, **row))

        for name, (known_at, release) in known.items():
            wanted = json.dumps([*lines(2), {"product": "Bolt"}])
            add("order_terms", name, known_at=at(known_at), released_at=release and at(release), lines=wanted)
        for name, hour, renews in commits:
            add("commits", name, as_of=at(hour), released_at=at(hour), renews=renews)
        add("order_statuses", "cancelled", since=at(2), status="cancelled")
        upgrade(db)
        claims = [
            (claim.order_id, claim.quantity, claim.is_committed) for claim in claims_on(db, 1, ["Bolt"])
        ]
    engine.dispose()
    ahead = ("older", "old", "first", "between", "second")
    assert claims == [(name, 3, name in ("first", "second")) for name in ahead]
