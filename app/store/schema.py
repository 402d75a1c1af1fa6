"""Runs the Alembic migrations, and inspects a database's tables and revision."""

from importlib import import_module
from importlib.resources import files
from pkgutil import walk_packages

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from alembic.util import CommandError
from sqlalchemy import Connection, Engine, MetaData, Table, func, select, text

from app import store
from app.core.errors import InvalidInput
from app.store.database import metadata


def all_tables() -> MetaData:
    """A table joins `metadata` when its module is imported, so this imports the whole package."""
    for module in walk_packages(store.__path__, f"{store.__name__}."):
        import_module(module.name)
    return metadata


def stored_tables(db: Connection) -> list[Table]:
    """Our tables as this database has them, whatever its revision; each after those that it refers to."""
    found, ours = MetaData(), all_tables().tables
    found.reflect(db, only=lambda name, _: name in ours)
    return found.sorted_tables


def revisions_of(db: Connection) -> list[str]:
    return sorted(MigrationContext.configure(db).get_current_heads())


def migrations() -> ScriptDirectory:
    return ScriptDirectory(str(files("migrations")))


def migrate(engine: Engine) -> None:
    """Upgrades the schema in one transaction. Safe to run from several machines at once."""
    with engine.begin() as db:
        lock_schema(db)
        _check_search_path(db)
        upgrade(db)


def _check_search_path(db: Connection) -> None:
    """The first release ignored a URL's `search_path`. Empty tables must not hide what it put in `public`."""
    if revisions_of(db):
        return
    path, source = db.execute(
        text("SELECT setting, source FROM pg_settings WHERE name = 'search_path'")
    ).one()
    if source == "client" and _is_first_release_in_public(db):
        raise InvalidInput(
            f"the search_path is {path}, but an earlier Ordertwin, which ignored it, has its tables in the "
            "schema public; take it out of ORDERTWIN_DATABASE_URL or PGOPTIONS to go on with that data"
        )
    if db.scalar(select(func.current_schema())) is None:
        raise InvalidInput(f"no schema of the search_path ({path}) exists for this user; create one")


def _is_first_release_in_public(db: Connection) -> bool:
    if not db.scalar(text("SELECT has_table_privilege(to_regclass('public.alembic_version'), 'SELECT')")):
        return False
    return "revisions" in db.scalars(text("SELECT version_num FROM public.alembic_version")).all()


def require_migrated(engine: Engine) -> None:
    with engine.begin() as db:
        if revisions_of(db) != sorted(migrations().get_heads()):
            raise InvalidInput("the database's schema is not that of this release; run `ordertwin migrate`")


def lock_schema(db: Connection) -> None:
    db.execute(select(func.pg_advisory_xact_lock(func.hashtext("ordertwin migrations"))))


def upgrade(db: Connection, revision: str = "head") -> None:
    migrations().get_heads()  # so that a fault in the scripts is not blamed on the data
    config = Config(attributes={"connection": db})
    config.set_main_option("script_location", str(files("migrations")).replace("%", "%%"))
    try:
        command.upgrade(config, revision)
    except CommandError as error:
        raise InvalidInput(
            f"the data was written by a newer Ordertwin or by another program ({error}); upgrade Ordertwin"
        ) from None
