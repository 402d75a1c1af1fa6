"""Runs every duty on a thread of its own, so that a slow one delays no other."""

import logging
import signal
from threading import Thread

from app.core.logs import start_logging
from app.services.backend import Backend
from app.settings import Settings
from app.store.database import DATABASE_AWAY
from workers.duties import DUTIES, Duty
from workers.heartbeat import start_heartbeat

_log = logging.getLogger(__name__)


def _repeat(duty: Duty, backend: Backend) -> None:
    is_away = False
    while not backend.stopping.is_set():
        try:
            duty.run(backend)
            is_away = False
        except DATABASE_AWAY:
            if not is_away:
                _log.warning("Postgres does not answer; %s will be tried until it does.", duty.run.__name__)
            is_away = True
        except Exception:
            _log.exception("%s failed and will be tried again.", duty.run.__name__)
        backend.stopping.wait(duty.pause_seconds)


def main() -> None:
    backend = Backend(Settings())
    start_logging(backend.settings)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: backend.stopping.set())
    start_heartbeat(backend)
    threads = [Thread(target=_repeat, args=(duty, backend)) for duty in DUTIES]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


if __name__ == "__main__":
    main()
