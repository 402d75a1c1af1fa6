import zipfile
from io import BytesIO

import pytest

from app.core.errors import InvalidInput
from app.store.backups import restore_backup, write_backup
from app.store.database import open_engine
from app.store.schema import all_tables, migrate, require_migrated, stored_tables, upgrade
from app.store.twins.twins import ensure_twin
from tests.store.filling import fill, rows_of


@pytest.fixture(scope="module")
def new_database(spare_settings):
    engines = []

    def new():
        engines.append(open_engine(spare_settings().database_url))
        return engines[-1]

    yield new
    for engine in engines:
        engine.dispose()


def backed_up(engine, revision):
    with engine.begin() as db:
        upgrade(db, revision)
        fill(db, tables := stored_tables(db))
        rows = rows_of(db, tables)
    write_backup(engine, file := BytesIO())
    return file, tables, rows


@pytest.fixture(scope="module")
def backup(new_database):
    return backed_up(new_database(), "heads")


def test_every_row_of_every_table_comes_back_and_numbering_goes_on(new_database, backup):
    (file, tables, rows), target = backup, new_database()
    restore_backup(target, file)
    with target.begin() as db:
        assert rows_of(db, tables) == rows and rows.keys() == all_tables().tables.keys()
        assert ensure_twin(db, "third").id == 3
    with pytest.raises(InvalidInput, match="has data already"):
        restore_backup(target, file)


def test_an_older_backup_is_upgraded_in_a_database_that_was_migrated(new_database):
    (file, tables, rows), target = backed_up(new_database(), "foundation"), new_database()
    migrate(target)
    restore_backup(target, file)
    require_migrated(target)
    with target.begin() as db:
        assert rows_of(db, tables) == rows


def rewritten(file, name, change):
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(copy := BytesIO(), "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return copy


def test_a_damaged_backup_restores_nothing(new_database, backup):
    file, target = backup[0], new_database()
    migrate(target)
    for damaged, cause in [
        (BytesIO(), "no backup"),
        (BytesIO(file.getvalue()[:-100]), "no backup"),
        (rewritten(file, "manifest.json", lambda _: b"{}"), "no backup"),
        (rewritten(file, "manifest.json", lambda text: text.replace(b'"order_id"', b'"x"')), "no backup"),
        (rewritten(file, "twins.tsv", lambda text: b"x" + text), "no backup"),
        (rewritten(file, "twins.tsv", lambda text: text * 2), "no backup"),
        (rewritten(file, "jobs.tsv", lambda text: text.partition(b"\n")[2]), "1 of 2 rows"),
    ]:
        with pytest.raises(InvalidInput, match=cause):
            restore_backup(target, damaged)
    with target.begin() as db:
        assert not any(rows_of(db, backup[1]).values())
