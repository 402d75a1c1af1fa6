"""Brings a database up to date."""

from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory
from alembic.util import CommandError
from sqlalchemy import Engine, MetaData, func, select

from app.plugins import modules_of
from app.process.errors import InvalidInput
from app.store.database import metadata


def all_tables() -> MetaData:
    modules_of("app.store")
    return metadata


def migrate(engine: Engine) -> None:
    """All or nothing, and safe to run from several machines at once."""
    config = Config()
    config.set_main_option("script_location", str(files("migrations")).replace("%", "%%"))
    ScriptDirectory.from_config(
        config
    ).get_heads()  # so that a fault in the scripts is not blamed on the data
    with engine.begin() as db:
        db.execute(select(func.pg_advisory_xact_lock(func.hashtext("ordertwin migrations"))))
        config.attributes["connection"] = db
        try:
            command.upgrade(config, "heads")
        except CommandError as error:
            raise InvalidInput(
                f"the database was written by a newer Ordertwin or by another program ({error}); "
                "upgrade Ordertwin or use another database"
            ) from None
