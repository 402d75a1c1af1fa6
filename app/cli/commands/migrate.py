"""Bring the database's schema up to date."""

from app.cli.servers import DataDir, settings_for
from app.runtime.database import reached_database
from app.store.schema import migrate


def command(data_dir: DataDir = None) -> None:
    with reached_database(settings_for(data_dir)) as engine:
        migrate(engine)
    print("The database is up to date.")
