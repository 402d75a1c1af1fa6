"""The table of reported operating conditions, by subject and instant."""

from collections.abc import Mapping
from datetime import datetime

from sqlalchemy import Column, Connection, ForeignKey, Table, Text, select, true
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata

conditions = Table(
    "conditions",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("subject", Text, primary_key=True),
    Column("at", Timestamp, primary_key=True),
    Column("document", Text, nullable=False),
)

subjects = Table(
    "condition_subjects",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("subject", Text, primary_key=True),
)
"""Lets a question look up one row for each subject, however often it has been reported."""


def save_conditions(db: Connection, twin_id: int, documents: Mapping[tuple[str, datetime], str]) -> None:
    """By subject and instant. A condition replaces one of the same subject and instant."""
    named = [{"twin_id": twin_id, "subject": subject} for subject in {subject for subject, _ in documents}]
    db.execute(insert(subjects).on_conflict_do_nothing(), named)
    added = insert(conditions)
    db.execute(
        added.on_conflict_do_update(conditions.primary_key, set_={"document": added.excluded.document}),
        [
            {"twin_id": twin_id, "subject": s, "at": at, "document": text}
            for (s, at), text in documents.items()
        ],
    )


def newest_conditions(db: Connection, twin_id: int, as_of: datetime) -> list[str]:
    """The last on each subject at or before `as_of`, oldest first."""
    newest = (
        select(conditions.c.document, conditions.c.at)
        .where(conditions.c.twin_id == twin_id, conditions.c.subject == subjects.c.subject)
        .where(conditions.c.at <= as_of)
        .order_by(conditions.c.at.desc())
        .limit(1)
        .lateral()
    )
    query = select(newest.c.document).select_from(subjects.join(newest, true()))
    return list(
        db.scalars(query.where(subjects.c.twin_id == twin_id).order_by(newest.c.at, subjects.c.subject))
    )
