"""Tables of planning data and strategy decisions. They are append-only, so every version stays readable."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import polars as pl
from sqlalchemy import (
    BigInteger,
    Column,
    Connection,
    Double,
    ForeignKey,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    Uuid,
    func,
    select,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.frames import write_frame
from app.store.versions import VersionStore, version_table
from app.strategy.data import SECTIONS, PlanningData, name_of
from app.strategy.periods import Timeline, Unit

versions = version_table(
    "strategy_versions",
    Column("base_version", Integer, nullable=False),
    Column("period_unit", Text),
    Column("rows", Integer, nullable=False),
)
rows = Table(
    "strategy_rows",
    metadata,
    Column("twin_id", Integer, primary_key=True),  # no foreign key, which would be checked row by row
    Column("section", Text, primary_key=True),
    Column("name", Text(collation="C"), primary_key=True),
    Column("period_number", Integer, primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("document", Text, nullable=False),
)
decisions = Table(
    "strategy_decisions",
    metadata,
    Column("id", Uuid, primary_key=True),
    Column("number", BigInteger, Identity(), nullable=False),
    Column("twin_id", ForeignKey("twins.id"), nullable=False),
    Column("data_version", Integer, nullable=False),
    Column("period_number", Integer, nullable=False),
    Column("period", Text, nullable=False),
    Column("basis", Text, nullable=False),
    Column("net_profit", Double, nullable=False),
    Column("created_at", Timestamp, nullable=False, server_default=func.now()),
    Column("document", Text, nullable=False),
    Index(None, "twin_id", "number"),
)
triggers = Table(
    "strategy_triggers",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("document", Text, nullable=False),
)

_WRITE_LOCKS = 0x706C616E  # "plan": not the twin's own lock, so that a large import holds up no events


@dataclass(frozen=True)
class DataVersion:
    version: int
    base_version: int
    """The last version that replaced everything. Rows from before it do not count."""
    period_unit: Unit | None
    rows: int
    created_at: datetime


@dataclass(frozen=True)
class DecisionRow:
    id: UUID
    number: int
    data_version: int
    period: str
    basis: str
    net_profit: float
    created_at: datetime


_VERSIONS = VersionStore(versions, DataVersion)


def lock_data(db: Connection, twin_id: int) -> None:
    """Waits to be the only writer of the twin's planning data until the transaction ends."""
    db.execute(select(func.pg_advisory_xact_lock(_WRITE_LOCKS, twin_id)))


def find_version(db: Connection, twin_id: int, version: int | None = None) -> DataVersion | None:
    """By default the newest."""
    return _VERSIONS.find(db, twin_id, version)


def list_versions(db: Connection, twin_id: int, after: int, limit: int) -> list[DataVersion]:
    return _VERSIONS.page(db, twin_id, after, limit)


def add_version(db: Connection, twin_id: int, changes: PlanningData, *, replace: bool) -> DataVersion:
    """Appends the changed rows as a version. The caller holds `lock_data`."""
    newest = find_version(db, twin_id)
    version = _VERSIONS.next_number(db, twin_id)
    timeline = Timeline(changes.period_unit or "number")
    cells = [
        (twin_id, section, name_of(row), timeline.start_of(row.period), version, document)
        for section in SECTIONS
        for row in changes.rows(section)
        for document in [row.model_dump_json(exclude_none=True)]
    ]
    write_frame(db, rows, pl.DataFrame(cells, schema=rows.columns.keys(), orient="row"))
    return _VERSIONS.add(
        db,
        twin_id,
        base_version=newest.base_version if newest and not replace else version,
        period_unit=changes.period_unit,
        rows=len(cells),
    )


def data_at(db: Connection, twin_id: int, version: DataVersion) -> PlanningData:
    """The planning data as of a version, sorted by name and period."""
    query = (
        select(rows.c.section, rows.c.name, rows.c.period_number, rows.c.document)
        .where(rows.c.twin_id == twin_id, rows.c.version.between(version.base_version, version.version))
        .order_by(rows.c.section, rows.c.name, rows.c.period_number, rows.c.version)
    )
    newest: dict[str, dict[tuple[str, int], str]] = {section: {} for section in SECTIONS}
    for section, name, period, document in db.execute(query):
        newest[section][name, period] = document
    sections = {s: tuple(map(kind.model_validate_json, newest[s].values())) for s, kind in SECTIONS.items()}
    return PlanningData.model_validate({"period_unit": version.period_unit, **sections})


def add_decision(db: Connection, twin_id: int, document: str, **summary: Any) -> None:
    db.execute(insert(decisions).values(twin_id=twin_id, document=document, **summary))


def decision_document(db: Connection, twin_id: int, id: UUID | None) -> str | None:
    """Without an id, the last one made for the latest period on the newest data that has any."""
    newest_first = (decisions.c[name].desc() for name in ("data_version", "period_number", "number"))
    query = select(decisions.c.document).where(decisions.c.twin_id == twin_id).order_by(*newest_first)
    document: str | None = db.scalar(query.limit(1) if id is None else query.where(decisions.c.id == id))
    return document


def list_decisions(db: Connection, twin_id: int, before: int | None, limit: int) -> list[DecisionRow]:
    query = select(*(decisions.c[field.name] for field in fields(DecisionRow)))
    query = query.where(decisions.c.twin_id == twin_id).order_by(decisions.c.number.desc()).limit(limit)
    found = db.execute(query.where(decisions.c.number < before) if before else query)
    return [DecisionRow(*row) for row in found]


def save_trigger(db: Connection, twin_id: int, document: str) -> None:
    added = insert(triggers).values(twin_id=twin_id, document=document)
    db.execute(added.on_conflict_do_update(constraint=triggers.primary_key, set_={"document": document}))


def trigger_document(db: Connection, twin_id: int) -> str | None:
    document: str | None = db.scalar(select(triggers.c.document).where(triggers.c.twin_id == twin_id))
    return document
