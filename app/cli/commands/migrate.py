"""Bring the database's schema up to date."""

from app.cli.servers import DataDir, connected_settings, settings_for
from app.process.errors import InvalidInput
from app.store.database import DATABASE_AWAY, open_engine
from app.store.schema import migrate


def command(data_dir: DataDir = None) -> None:
    url = settings_for(data_dir).database_url or connected_settings(data_dir).database_url
    engine = open_engine(str(url))
    try:
        migrate(engine)
    except DATABASE_AWAY:
        raise InvalidInput(
            "no server lets us in at ORDERTWIN_DATABASE_URL; check the address and the password"
        ) from None
    finally:
        engine.dispose()
    print("The database is up to date.")
