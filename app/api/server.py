"""Serves the API on a socket that already listens. `python -m app.api.server FD` takes an inherited one."""

import gc
import socket
import sys

import uvicorn

from app.analysis import warm_up
from app.api.application import create_app
from app.services.backend import Backend
from app.services.warming import warm_in_turn
from app.settings import Settings


def api_server(backend: Backend) -> uvicorn.Server:
    config = uvicorn.Config(
        create_app(backend), log_config=None, access_log=False, timeout_graceful_shutdown=3
    )
    return uvicorn.Server(config)


def serve_api(settings: Settings, listener: socket.socket) -> None:
    server = api_server(Backend(settings))
    warm_in_turn(warm_up)  # the state is worked out here, not in a worker
    gc.freeze()
    server.run([listener])


if __name__ == "__main__":
    serve_api(Settings(), socket.socket(fileno=int(sys.argv[1])))
