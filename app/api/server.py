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


def serve_api(settings: Settings, listener: socket.socket) -> None:
    app = create_app(Backend(settings))
    warm_in_turn(warm_up)  # the state is worked out here, not in a worker
    gc.freeze()
    config = uvicorn.Config(app, log_level=settings.log_level.lower(), timeout_graceful_shutdown=3)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    serve_api(Settings(), socket.socket(fileno=int(sys.argv[1])))
