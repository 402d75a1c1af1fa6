"""Writes and reads a table that holds one JSON `document` for each twin and instant."""

from datetime import datetime

from pydantic import BaseModel
from sqlalchemy import Connection, Table, select
from sqlalchemy.dialects.postgresql import insert


def save_document(db: Connection, table: Table, twin_id: int, as_of: datetime, content: BaseModel) -> None:
    """Replaces the one of the same instant."""
    document = content.model_dump_json(exclude_none=True)
    added = insert(table).values(twin_id=twin_id, as_of=as_of, document=document)
    db.execute(added.on_conflict_do_update(constraint=table.primary_key, set_={"document": document}))


def document_in_force(db: Connection, table: Table, twin_id: int, as_of: datetime) -> str | None:
    query = select(table.c.document).where(table.c.twin_id == twin_id, table.c.as_of <= as_of)
    document: str | None = db.scalar(query.order_by(table.c.as_of.desc()).limit(1))
    return document
