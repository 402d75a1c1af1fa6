from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from app.store.schema import all_tables, migrate


def test_the_migrations_make_the_tables_that_the_code_declares(backend):
    migrate(backend.engine)  # a second time changes nothing
    with backend.engine.connect() as db:
        assert compare_metadata(MigrationContext.configure(db), all_tables()) == []
