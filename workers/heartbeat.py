"""A heartbeat file for the container health check of a process that has no port."""

from threading import Thread

from app.services.backend import Backend
from app.store.database import answers

_EVERY = 10


def start_heartbeat(backend: Backend) -> None:
    """Touches the heartbeat file, if one is set, for as long as Postgres and the broker answer."""
    file = backend.settings.heartbeat_file

    def beat() -> None:
        while file and not backend.stopping.is_set():
            if answers(backend.engine) and backend.broker_answers():
                file.touch()
            backend.stopping.wait(_EVERY)

    Thread(target=beat, name="heartbeat", daemon=True).start()
