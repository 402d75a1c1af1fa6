"""Waits for the servers, and brings the database up to date. Its arguments are those of `main`.

It is a process of its own, so that the supervisor, which stays, holds none of the database's libraries.
Each line that it writes to the descriptor is a JSON pair: `obstacle`, `warning` or `error`, and the text.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing

from app.core.errors import InvalidInput
from app.services.backend import Backend
from app.services.encryption import encrypt_stored_secrets
from app.services.keys import require_key_beyond_loopback
from app.settings import Settings
from app.store.database import why_unreachable
from app.store.schema import migrate


def _prepare(settings: Settings, host: str, timeout: float) -> Iterator[tuple[str, str]]:
    try:
        with closing(Backend(settings)) as backend:
            yield from (("obstacle", reason) for reason in _obstacles(backend, time.monotonic() + timeout))
            yield "obstacle", "the database is being brought up to date"
            migrate(backend.engine)
            for warning in encrypt_stored_secrets(settings, backend.engine).warnings:
                yield "warning", warning
            require_key_beyond_loopback(backend.engine, host)
    except InvalidInput as error:
        yield "error", str(error)


def _obstacles(backend: Backend, deadline: float) -> Iterator[str]:
    while True:
        if cause := why_unreachable(backend.engine):
            setting, reason = "ORDERTWIN_DATABASE_URL", f"Postgres does not let us in ({cause})"
        elif cause := backend.why_broker_unreachable():
            setting, reason = "ORDERTWIN_REDIS_URL", f"the broker does not let us in ({cause})"
        else:
            return
        if time.monotonic() > deadline:
            raise InvalidInput(f"{reason}; check the server and {setting}")
        yield reason
        time.sleep(0.05)


def main(descriptor: str, host: str, timeout: str) -> None:
    with os.fdopen(int(descriptor), "w", encoding="utf-8") as pipe:
        for report in _prepare(Settings(), host, float(timeout)):
            print(json.dumps(report), file=pipe, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
