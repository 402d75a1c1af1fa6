"""Connects a command to Postgres, whether the service is running or not."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from sqlalchemy import Engine

from app.core.errors import InvalidInput
from app.runtime.folders import locate_servers, run_folder, sole_use_of, with_embedded_servers
from app.runtime.postgres import postgres_program
from app.runtime.supervisor import Supervisor
from app.services.key_file import ensure_key_file
from app.settings import Settings
from app.store.database import DATABASE_AWAY, answers, cause_of, open_engine


@contextmanager
def reached_database(settings: Settings) -> Iterator[Engine]:
    """Yields the configured database, else that of a running `serve`, else starts the embedded one."""
    with ExitStack() as cleanup:
        engine = _running(settings) or _started(settings, cleanup)
        cleanup.callback(engine.dispose)
        try:
            yield engine
        except DATABASE_AWAY as error:
            where = " at ORDERTWIN_DATABASE_URL" if settings.database_url else ""
            raise InvalidInput(f"Postgres{where} cannot be used: {cause_of(error)}") from None


def _running(settings: Settings) -> Engine | None:
    if settings.database_url:
        return open_engine(settings.database_url)
    with suppress(InvalidInput):
        engine = open_engine(str(locate_servers(settings).database_url))
        if answers(engine):
            return engine
    return None


def _started(settings: Settings, cleanup: ExitStack) -> Engine:
    cleanup.enter_context(sole_use_of(settings.data_dir))
    ensure_key_file(settings)
    supervisor = Supervisor(settings.data_dir)
    supervisor.stop()
    run = cleanup.enter_context(run_folder(settings.data_dir))
    cleanup.callback(supervisor.stop)
    supervisor.start(postgres_program(settings.data_dir, run, cleanup))
    engine = open_engine(str(with_embedded_servers(settings, run).database_url))
    supervisor.wait_until(lambda: answers(engine))
    return engine
