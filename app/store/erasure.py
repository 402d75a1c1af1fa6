"""Deletes or rewrites a twin's rows in every table, so that a table added later is erased too."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Engine,
    RowMapping,
    Table,
    Text,
    bindparam,
    delete,
    exc,
    func,
    or_,
    select,
    text,
    union,
    update,
)

from app.store.history.events import events
from app.store.history.replacements import replaced
from app.store.history.terms import terms
from app.store.jobs.jobs import cancel, jobs
from app.store.jobs.subtasks import splits
from app.store.jobs.uploads import uploads
from app.store.live import dead_letters
from app.store.pruning import delete_jobs
from app.store.schema import all_tables
from app.store.twins.twins import Twin, change_twin, lock_twin, new_mark, twins

Row = Mapping[str, Any]
"""The text columns of a row, by name."""

_ROWS_AT_ONCE = 200
_TABLE_OF = {"customer": terms, "agent": events}
_LOCK_PATIENCE = "3s"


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


def delete_twin(db: Connection, twin_id: int) -> list[str]:
    """Returns the tables that held something of it."""
    for job_id in db.scalars(
        select(jobs.c.id).where(jobs.c.twin_id == twin_id, jobs.c.ended_at.is_(None))
    ).all():
        cancel(db, job_id)  # which wakes the requests that wait for it
    held = [twins.name]
    for table, of_twin in reversed(_tables_of(twin_id).items()):
        if delete_jobs(db, of_twin) if table is jobs else db.execute(delete(table).where(of_twin)).rowcount:
            held.append(table.name)
    db.execute(delete(twins).where(twins.c.id == twin_id))
    return held


def delete_order_rows(db: Connection, twin_id: int, order_id: str) -> Counter[str]:
    """Returns how many there were in each table."""
    return +Counter(
        {
            table.name: db.execute(delete(table).where(of_twin, table.c.order_id == order_id)).rowcount
            for table, of_twin in _tables_of(twin_id).items()
            if "order_id" in table.c
        }
    )


def orders_of(db: Connection, twin_id: int, role: str, names: Collection[str]) -> set[str]:
    """Those that a customer placed, or that an agent worked on, under any of these names."""
    own = (
        select(table.c.order_id).filter_by(twin_id=twin_id).where(table.c[role].in_(names))
        for table in (_TABLE_OF[role], replaced(_TABLE_OF[role]))
    )
    return set(db.scalars(union(*own)))


def rename_agent(db: Connection, twin_id: int, name: str, alias: str, part: str) -> int:
    """In the events, which are too many for `rewrite_rows`. It leaves those with `part` in attributes."""
    is_plain = func.coalesce(func.strpos(events.c.attributes, part), 0) == 0
    return db.execute(
        update(events).filter_by(twin_id=twin_id, agent=name).where(is_plain).values(agent=alias)
    ).rowcount


def rows_with(db: Connection, twin_id: int, part: str) -> Iterator[tuple[str, Row]]:
    """Each row in which some word ends with `part`, after its table's name. `part` is letters and digits."""
    for table, batch in _batches_with(db, twin_id, part):
        yield from ((table.name, _texts(table, stored)) for stored in batch)


def rewrite_rows(
    db: Connection, twin_id: int, part: str, rewritten: Callable[[str, Row], Row | None]
) -> Counter[str]:
    """Each of the `rows_with` takes what `rewritten` makes of it, or is deleted on None. Counts changes."""
    changed = Counter[str]()
    for table, batch in _batches_with(db, twin_id, part):
        updates, deletions = [], []
        for stored in batch:
            key, row = {f"old_{c.name}": stored[c] for c in table.primary_key}, _texts(table, stored)
            if (new := rewritten(table.name, row)) is None:
                deletions.append(key)
            elif new != row:
                raw = {
                    n: new[n].encode(errors="surrogateescape") for n in row if isinstance(stored[n], bytes)
                }
                updates.append({**key, **new, **raw})
        same_row = [column == bindparam(f"old_{column.name}") for column in table.primary_key]
        if updates:
            db.execute(update(table).where(*same_row), updates)
        if deletions:
            db.execute(delete(table).where(*same_row), deletions)
        changed[table.name] += len(updates) + len(deletions)
    return changed


def _text_columns(table: Table) -> list[Column[Any]]:
    is_text = [c for c in table.c if isinstance(c.type, Text) and "secret" not in c.info]
    return [*is_text, table.c.payload] if table is dead_letters else is_text


def _texts(table: Table, stored: RowMapping) -> Row:
    values = {column.name: stored[column] for column in _text_columns(table)}
    return {n: v.decode(errors="surrogateescape") if isinstance(v, bytes) else v for n, v in values.items()}


def _batches_with(db: Connection, twin_id: int, part: str) -> Iterator[tuple[Table, Sequence[RowMapping]]]:
    for table, where in _tables_of(twin_id).items():
        if not (columns := _text_columns(table)):
            continue
        if part and table is not dead_letters:
            holds = ((func.strpos(c, part) > 0) & c.regexp_match(f"{part}(?![A-Za-z0-9])") for c in columns)
            where &= or_(*holds)
        query = select(*{*table.primary_key, *columns}).where(where)
        found = db.execute(query.execution_options(yield_per=_ROWS_AT_ONCE))
        yield from ((table, batch) for batch in found.mappings().partitions())


def renew_statistics(engine: Engine, tables: Collection[str], parts: Collection[str] = ()) -> list[str]:
    """Has Postgres sample anew these tables, and those whose sample holds a part. Returns the busy ones.

    The planner's statistics keep common values, which anyone who may read the table sees in `pg_stats`.
    """
    sampled = text(
        "SELECT tablename FROM pg_stats WHERE schemaname = current_schema AND (tablename = ANY(:tables)"
        " OR concat(most_common_vals, histogram_bounds) LIKE ANY(:patterns))"
    )
    with engine.begin() as db:
        names = db.scalars(sampled, {"tables": [*tables], "patterns": [f"%{p}%" for p in parts]}).all()
    busy, ours = [], all_tables().tables
    for name in sorted({*names} & ours.keys()):
        try:
            with engine.begin() as db:
                db.execute(select(func.set_config("lock_timeout", _LOCK_PATIENCE, True)))
                _sample_anew(db, ours[name])
        except exc.OperationalError:
            busy.append(name)
    return busy


def _sample_anew(db: Connection, table: Table) -> None:
    if db.scalar(select(select(table).exists())):
        db.exec_driver_sql(f'ANALYZE "{table.name}"')
    elif columns := _text_columns(table):
        # ANALYZE leaves an empty table its old statistics. Setting a column's type drops them.
        retyped = (f'ALTER "{column.name}" TYPE {column.type.compile(db.dialect)}' for column in columns)
        db.exec_driver_sql(f'ALTER TABLE "{table.name}" {", ".join(retyped)}')
