"""Run one worker, which carries out queued jobs."""

from typing import Annotated, get_args

import typer

from app.cli.servers import DataDir, connected_settings, exec_module
from app.core.errors import unknown
from app.services.backend import Queue

Queues = Annotated[
    list[str] | None, typer.Option("--queue", help="`quotes` or `work`; may be repeated. By default both.")
]


def command(queues: Queues = None, data_dir: DataDir = None) -> None:
    for queue in queues or ():
        if queue not in get_args(Queue):
            raise unknown("queue", queue, get_args(Queue))
    exec_module(connected_settings(data_dir), "workers.worker", *(queues or get_args(Queue)))
