"""Serves the API on a socket that already listens. `python -m app.api.server FD` takes an inherited one."""

import asyncio
import socket
import sys

import uvicorn

from app.api.application import create_app
from app.core.imports import loading
from app.core.logs import start_logging
from app.services.backend import Backend
from app.settings import Settings

_LAST_WAIT, _LAST_REQUEST = 1, 8
"""After the signal to stop: the seconds that a request may still wait for its job, and may take at all."""


class ApiServer(uvicorn.Server):
    def __init__(self, backend: Backend) -> None:
        self._app = create_app(backend)
        super().__init__(
            uvicorn.Config(
                self._app,
                log_config=None,
                access_log=False,
                server_header=False,
                timeout_keep_alive=75,  # beyond a proxy's, or that would send into a closing connection
                timeout_graceful_shutdown=_LAST_REQUEST,
            )
        )

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        asyncio.get_running_loop().call_later(_LAST_WAIT, self._app.state.waiters.dismiss)
        await super().shutdown(sockets)


def serve_api(settings: Settings, listener: socket.socket) -> None:
    start_logging(settings)
    with loading():
        server = ApiServer(Backend(settings))
    # A quote asks for the interpreter dozens of times, and beside a batch would wait 5 ms each time.
    sys.setswitchinterval(0.0005)
    server.run([listener])


if __name__ == "__main__":
    serve_api(Settings(), socket.socket(fileno=int(sys.argv[1])))
