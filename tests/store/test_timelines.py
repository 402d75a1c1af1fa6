"""What a process has cached, when the database under it is restored or has other defaults."""

from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from io import BytesIO

import pytest
from sqlalchemy import text

from app.process.snapshot import Snapshot
from app.services.backend import Backend
from app.services.history.events import post_snapshot
from app.services.twins.models import put_model
from app.services.twins.states import load_context
from app.services.twins.twins import TwinSettings, put_twin, require_twin
from app.store.backups import restore_backup, write_backup
from app.store.database import repeatable_read
from app.store.history import order_rows
from app.store.schema import all_tables, migrate
from tests.building import HOUR, at, fixed, model, task


@pytest.fixture(scope="module")
def own(spare_settings):
    with closing(Backend(spare_settings())) as backend:
        migrate(backend.engine)
        yield backend


def test_after_a_restore_no_number_stands_for_what_it_did_before(own):
    def seen():
        with own.engine.begin() as db:
            context = load_context(own, require_twin(db, "shop"))
        orders = [entry.order.id for entry in context.state.orders]
        return context.model_version, context.model.node["pack"].duration.mean / HOUR, orders

    def restore():
        with own.engine.begin() as db:
            db.exec_driver_sql(f"TRUNCATE {', '.join(all_tables().tables)}")
        restore_backup(own.engine, backup)

    put_twin(own, "shop", TwinSettings(clock="replay"))
    put_model(own, "shop", model([task("pack", fixed(1))]))
    write_backup(own.engine, backup := BytesIO())
    for hours in (100, 2):
        restore()
        put_model(own, "shop", model([task("pack", fixed(hours))]))
        post_snapshot(own, "shop", Snapshot(as_of=at(0), orders=[{"id": str(hours), "released_at": at(0)}]))
        assert seen() == (2, hours, [str(hours)])
    for name in "ab":
        restore()
        post_snapshot(own, "shop", Snapshot(as_of=at(0), orders=[{"id": name, "released_at": at(0)}]))
        assert seen() == (1, 1, [name])


def test_rows_are_read_again_from_another_server_whose_transaction_ids_may_be_the_same(own, monkeypatch):
    read, stored = [], order_rows.dated_terms
    monkeypatch.setattr(order_rows, "dated_terms", lambda *a: read.append(a[2]) or stored(*a))
    put_twin(own, "moved", TwinSettings())
    with repeatable_read(own.engine) as db:
        twin = require_twin(db, "moved")
        promoted = replace(twin, server_started_at=twin.server_started_at + timedelta(seconds=1))
        for found in (twin, twin, promoted):
            monkeypatch.setattr(order_rows, "twin_by_id", lambda *_, found=found: found)
            order_rows.events_and_terms(db, twin.id, ["a"])
    assert read == [["a"], ["a"]]


def test_a_transaction_sees_what_others_have_committed_whatever_the_servers_default(own):
    with own.engine.begin() as db:
        name = own.engine.url.database
        db.exec_driver_sql(f"ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'")
    own.engine.dispose()
    with repeatable_read(own.engine) as db:  # which must not stay with the pooled connection
        assert db.scalar(text("SHOW default_transaction_isolation")) == "repeatable read"
    with own.engine.begin() as db:
        before = db.scalar(text("SELECT count(*) FROM twins"))
        put_twin(own, "meanwhile", TwinSettings())
        assert db.scalar(text("SELECT count(*) FROM twins")) == before + 1
