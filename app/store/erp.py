"""Tables of the built-in ERP, the Tryton link, and the journal of executions sent to either."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import (
    Column,
    Connection,
    ForeignKey,
    Integer,
    Table,
    Text,
    delete,
    func,
    literal,
    select,
    union_all,
    update,
)
from sqlalchemy.dialects.postgresql import insert

from app.erp.executor import ExecutionResult
from app.erp.objects import ErpEvent, ErpObject
from app.store.database import Timestamp, metadata


def _twin_key() -> Column[int]:
    return Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True)


erp_objects = Table(
    "erp_objects",
    metadata,
    _twin_key(),
    Column("id", Text, primary_key=True),
    Column("type", Text, nullable=False),
    Column("document", Text, nullable=False),
)
erp_events = Table(
    "erp_events",
    metadata,
    _twin_key(),
    Column("number", Integer, primary_key=True),
    Column("document", Text, nullable=False),
)
erp_journal = Table(
    "erp_journal",
    metadata,
    _twin_key(),
    Column("target", Text, primary_key=True),
    Column("run", Text, primary_key=True),
    Column("place", Integer, primary_key=True),
    Column("outcome", Text),  # null from an execution's beginning to its end
)
tryton_links = Table(
    "tryton_links",
    metadata,
    _twin_key(),
    Column("url", Text, nullable=False),
    Column("database", Text, nullable=False),
    Column("login", Text, nullable=False),
    Column("password", Text, nullable=False, info={"secret": "the Tryton password"}),
    Column("pulled_at", Timestamp),
)


@dataclass(frozen=True)
class StoredLink:
    twin_id: int
    url: str
    database: str
    login: str
    password: str = field(repr=False)
    """As `Keyring.encrypt` gave it."""
    pulled_at: datetime | None = None


def try_lock_erp(db: Connection, twin_id: int, target: str) -> bool:
    """Until the transaction ends, it is the only one that works on this ERP of the twin."""
    return bool(db.scalar(select(func.pg_try_advisory_xact_lock(func.hashtext(f"erp {target}"), twin_id))))


def find_object(db: Connection, twin_id: int, name: str) -> ErpObject | None:
    query = select(erp_objects.c.document).where(erp_objects.c.twin_id == twin_id, erp_objects.c.id == name)
    return ErpObject.model_validate_json(document) if (document := db.scalar(query)) else None


def count_entries(db: Connection, twin_id: int) -> dict[str, int]:
    """The objects of each type, and under `event` the events."""
    kind = erp_objects.c.type
    query = union_all(
        select(kind, func.count()).where(erp_objects.c.twin_id == twin_id).group_by(kind),
        select(literal("event"), func.count()).where(erp_events.c.twin_id == twin_id),
    )
    return dict(db.execute(query).all())


def save_objects(db: Connection, twin_id: int, objects: Iterable[ErpObject]) -> None:
    rows = [{"id": thing.id, "type": thing.type, "document": thing.model_dump_json()} for thing in objects]
    _save(db, erp_objects, twin_id, rows)


def save_events(db: Connection, twin_id: int, numbered: Iterable[tuple[int, ErpEvent]]) -> None:
    _save(db, erp_events, twin_id, [{"number": n, "document": e.model_dump_json()} for n, e in numbered])


def all_objects(db: Connection, twin_id: int) -> list[ErpObject]:
    table = erp_objects.c
    by_number = table.type, func.length(table.id), table.id
    documents = db.scalars(select(table.document).where(table.twin_id == twin_id).order_by(*by_number))
    return list(map(ErpObject.model_validate_json, documents))


def all_events(db: Connection, twin_id: int) -> list[ErpEvent]:
    query = select(erp_events.c.document).where(erp_events.c.twin_id == twin_id).order_by(erp_events.c.number)
    return list(map(ErpEvent.model_validate_json, db.scalars(query)))


def drop_books(db: Connection, twin_id: int) -> None:
    for table in (erp_objects, erp_events):
        db.execute(delete(table).where(table.c.twin_id == twin_id))


def read_outcomes(db: Connection, twin_id: int, target: str, run: str) -> dict[int, ExecutionResult | None]:
    query = select(erp_journal.c.place, erp_journal.c.outcome).filter_by(
        twin_id=twin_id, target=target, run=run
    )
    return {
        place: ExecutionResult.model_validate_json(text) if text else None
        for place, text in db.execute(query)
    }


def save_outcomes(
    db: Connection, twin_id: int, target: str, run: str, outcomes: Mapping[int, ExecutionResult | None]
) -> None:
    rows = [
        {"target": target, "run": run, "place": place, "outcome": outcome and outcome.model_dump_json()}
        for place, outcome in outcomes.items()
    ]
    _save(db, erp_journal, twin_id, rows)


def drop_outcomes(db: Connection, twin_id: int, target: str) -> None:
    db.execute(delete(erp_journal).filter_by(twin_id=twin_id, target=target))


def find_link(db: Connection, twin_id: int) -> StoredLink | None:
    row = db.execute(select(tryton_links).filter_by(twin_id=twin_id)).first()
    return StoredLink(*row) if row else None


def save_link(db: Connection, link: StoredLink) -> None:
    _save(db, tryton_links, link.twin_id, [vars(link)])


def note_pull(db: Connection, link: StoredLink, at: datetime) -> None:
    """Does nothing if the twin has been linked to something else meanwhile."""
    same = {name: getattr(link, name) for name in ("twin_id", "url", "database", "login")}
    db.execute(update(tryton_links).filter_by(**same).values(pulled_at=at))


def drop_link(db: Connection, twin_id: int) -> None:
    db.execute(delete(tryton_links).filter_by(twin_id=twin_id))


def _save(db: Connection, table: Table, twin_id: int, rows: list[dict[str, Any]]) -> None:
    if rows:
        added = insert(table)
        values = {column.name: added.excluded[column.name] for column in table.c if not column.primary_key}
        upsert = added.on_conflict_do_update(constraint=table.primary_key, set_=values)
        db.execute(upsert, [row | {"twin_id": twin_id} for row in rows])
