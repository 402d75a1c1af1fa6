import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from app.core.errors import InvalidInput
from app.store.database import open_engine
from app.store.schema import all_tables, migrate, migrations, require_migrated, stored_tables, upgrade
from tests.store.filling import fill, rows_of


@pytest.fixture(scope="module")
def blank(spare_settings):
    engine = open_engine(spare_settings().database_url)
    yield engine
    engine.dispose()


def differences(db):
    return compare_metadata(MigrationContext.configure(db), all_tables())


def test_the_migrations_make_the_tables_that_the_code_declares(backend):
    migrate(backend.engine)  # a second time changes nothing
    with backend.engine.connect() as db:
        assert differences(db) == []


@pytest.mark.parametrize("revision", [script.revision for script in migrations().walk_revisions()])
def test_a_populated_database_of_any_schema_upgrades_whole(blank, revision):
    with blank.connect() as db:  # never committed
        upgrade(db, revision)
        tables = stored_tables(db)
        fill(db, tables)
        before = rows_of(db, tables)
        upgrade(db)
        assert rows_of(db, tables) == before and all(before.values())
        assert {table.name for table in stored_tables(db)} == all_tables().tables.keys()


def test_a_schema_that_is_behind_or_ahead_is_refused(blank):
    with pytest.raises(InvalidInput, match="ordertwin migrate"):
        require_migrated(blank)
    with blank.connect() as db:
        upgrade(db, "foundation")
        db.execute(text("UPDATE alembic_version SET version_num = 'future'"))
        with pytest.raises(InvalidInput, match="newer Ordertwin"):
            upgrade(db)
