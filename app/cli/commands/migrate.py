"""Bring the database's schema up to date, and encrypt its secrets with the current key."""

from app.cli.output.terminal import print_warnings
from app.cli.servers import DataDir, settings_for
from app.runtime.database import reached_database
from app.services.encryption import encrypt_stored_secrets
from app.store.schema import migrate


def command(data_dir: DataDir = None) -> None:
    settings = settings_for(data_dir)
    with reached_database(settings) as engine:
        migrate(engine)
        print_warnings(encrypt_stored_secrets(settings, engine).warnings)
    print("The database is up to date.")
