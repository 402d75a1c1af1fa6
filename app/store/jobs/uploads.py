"""Stores a job's uploaded file in Postgres, so that a worker on any machine can read it."""

from functools import partial
from typing import IO
from uuid import UUID

from sqlalchemy import Column, Connection, ForeignKey, Integer, LargeBinary, Table, delete, insert

from app.store.database import driver_of, metadata
from app.store.jobs.jobs import jobs

uploads = Table(
    "uploads",
    metadata,
    Column("job_id", ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("position", Integer, primary_key=True),
    Column("content", LargeBinary, nullable=False),
)

_CHUNK_BYTES = 4 << 20


def save_upload(db: Connection, job_id: UUID, file: IO[bytes]) -> None:
    for position, content in enumerate(iter(partial(file.read, _CHUNK_BYTES), b"")):
        db.execute(insert(uploads), {"job_id": job_id, "position": position, "content": content})


def read_upload(db: Connection, job_id: UUID) -> bytes:
    query = "SELECT content FROM uploads WHERE job_id = %s ORDER BY position"
    with driver_of(db).cursor(binary=True) as cursor:  # as text, each byte would travel as two
        return b"".join(content for (content,) in cursor.stream(query, [job_id]))


def drop_spent_uploads(db: Connection) -> None:
    db.execute(delete(uploads).where(uploads.c.job_id == jobs.c.id, jobs.c.ended_at.is_not(None)))
