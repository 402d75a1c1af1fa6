"""Deletes or rewrites a twin's rows in every table, so that a table added later is erased too."""

import re
from collections.abc import Callable
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    LargeBinary,
    Table,
    Text,
    bindparam,
    delete,
    func,
    or_,
    select,
    update,
)

from app.store.history.events import events
from app.store.history.terms import terms
from app.store.jobs.jobs import cancel, jobs
from app.store.jobs.subtasks import splits
from app.store.jobs.uploads import uploads
from app.store.live import dead_letters
from app.store.pruning import delete_jobs
from app.store.schema import all_tables
from app.store.twins.twins import Twin, change_twin, lock_twin, new_mark, twins

_SETTINGS = {"kind", "status", "queue", "type", "origin", "url", "database", "login", "password", "secret"}
"""Columns that hold the product's own words, or the way to another system."""
_ROWS_AT_ONCE = 200
_COLUMN_OF = {"customer": terms.c.customer, "agent": events.c.agent, "activity": events.c.activity}


def lock_for_erasure(db: Connection, twin_id: int) -> Twin:
    """Keeps out other writers, and new jobs, whose foreign key needs the twin's row."""
    lock_twin(db, twin_id)
    db.execute(select(twins.c.id).where(twins.c.id == twin_id).with_for_update())
    return change_twin(db, twin_id, erasures=twins.c.erasures + 1, edition=new_mark())


def has_pending_upload(db: Connection, twin_id: int) -> bool:
    pending = select(uploads.c.job_id).join(jobs).where(jobs.c.twin_id == twin_id, jobs.c.ended_at.is_(None))
    return db.execute(pending.limit(1)).first() is not None


def restart_jobs(db: Connection, twin_id: int) -> list[tuple[Any, str]]:
    """Takes running jobs' leases, so that none stores what it has read. Returns each id and queue to wake."""
    of_twin = jobs.c.twin_id == twin_id
    again = (
        update(jobs).where(of_twin, jobs.c.ended_at.is_(None)).values(status="queued", progress=0, stage=None)
    )
    waiting = [(job.id, job.queue) for job in db.execute(again.returning(jobs.c.id, jobs.c.queue))]
    for table in (uploads, splits):
        db.execute(delete(table).where(table.c.job_id.in_(select(jobs.c.id).where(of_twin))))
    return waiting


def _tables_of(twin_id: int) -> dict[Table, ColumnElement[bool]]:
    """Each table with twins' rows, after those that it refers to, and the condition for this twin's."""
    found: dict[Table, ColumnElement[bool]] = {}
    for table in all_tables().sorted_tables:
        if "twin_id" in table.c:
            found[table] = table.c.twin_id == twin_id
        elif key := next((key for key in table.foreign_keys if key.column.table in found), None):
            found[table] = key.parent.in_(select(key.column).where(found[key.column.table]))
    return found


def delete_twin(db: Connection, twin_id: int) -> None:
    for job_id in db.scalars(
        select(jobs.c.id).where(jobs.c.twin_id == twin_id, jobs.c.ended_at.is_(None))
    ).all():
        cancel(db, job_id)  # which wakes the requests that wait for it
    for table, of_twin in reversed(_tables_of(twin_id).items()):
        delete_jobs(db, of_twin) if table is jobs else db.execute(delete(table).where(of_twin))
    db.execute(delete(twins).where(twins.c.id == twin_id))


def delete_order_rows(db: Connection, twin_id: int, order_id: str) -> int:
    return sum(
        db.execute(delete(table).where(of_twin, table.c.order_id == order_id)).rowcount
        for table, of_twin in _tables_of(twin_id).items()
        if "order_id" in table.c
    )


def names_containing(db: Connection, twin_id: int, kind: str, part: str) -> set[str]:
    """Of the twin's customers, agents, activities or orders."""
    columns = [_COLUMN_OF[kind]] if kind in _COLUMN_OF else [events.c.order_id, terms.c.order_id]
    return {
        name
        for column in columns
        for name in db.scalars(
            select(column).distinct().where(column.table.c.twin_id == twin_id, func.strpos(column, part) > 0)
        )
    }


def rename(db: Connection, twin_id: int, kind: str, name: str, alias: str) -> int:
    """A customer or an agent in the history, where the rows are too many for `rewrite_texts`."""
    column = _COLUMN_OF[kind]
    table = all_tables().tables[column.table.name]
    return db.execute(
        update(table).where(table.c.twin_id == twin_id, column == name).values({column: alias})
    ).rowcount


def rewrite_texts(
    db: Connection, twin_id: int, name: str, rewritten: Callable[[str, str, str], str | None]
) -> int:
    """Passes the table's name, the column's and each text that may hold `name` to `rewritten`.

    The row takes the text that comes back, or is deleted on None. Returns how many rows changed.
    """
    # No escaping, in JSON or in a message, touches a run of plain letters and digits.
    plain = max(re.findall("[A-Za-z0-9]+", name), key=len, default="")
    changed = 0
    for table, of_twin in _tables_of(twin_id).items():
        columns = [c for c in table.c if isinstance(c.type, Text) and c.name not in _SETTINGS]
        holds = [func.strpos(column, plain) > 0 for column in columns]
        if table is dead_letters:
            columns, holds = [*columns, table.c.payload], [of_twin]
        if columns:
            changed += _rewrite(db, table, columns, of_twin & or_(*holds), rewritten)
    return changed


def _rewrite(
    db: Connection,
    table: Table,
    columns: list[Column[Any]],
    where: ColumnElement[bool],
    rewritten: Callable[[str, str, str], str | None],
) -> int:
    def new_value(column: Column[Any], value: Any) -> Any:
        if not isinstance(column.type, LargeBinary):
            return value and rewritten(table.name, column.name, value)
        text = rewritten(table.name, column.name, value.decode(errors="surrogateescape"))
        return None if text is None else text.encode(errors="surrogateescape")

    keys = {f"old_{column.name}": column for column in table.primary_key}
    same_row = [column == bindparam(label) for label, column in keys.items()]
    query = select(*(column.label(label) for label, column in keys.items()), *columns).where(where)
    changed = 0
    for rows in db.execute(query.execution_options(yield_per=_ROWS_AT_ONCE)).mappings().partitions():
        updates, deletions = [], []
        for row in rows:
            key, new = (
                {label: row[label] for label in keys},
                {c.name: new_value(c, row[c.name]) for c in columns},
            )
            if differing := [value for name, value in new.items() if value != row[name]]:
                deletions.append(key) if None in differing else updates.append(key | new)
        if updates:
            db.execute(update(table).where(*same_row), updates)
        if deletions:
            db.execute(delete(table).where(*same_row), deletions)
        changed += len(updates) + len(deletions)
    return changed
