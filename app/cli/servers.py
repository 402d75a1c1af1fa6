"""Options and connections for the commands that run or reach the service."""

import os
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from app.runtime.folders import locate_servers
from app.runtime.supervisor import python_program
from app.settings import Settings

if TYPE_CHECKING:
    from app.services.backend import Backend

Host = Annotated[str, typer.Option(help="The address to listen on.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on; 0 takes any that is free.")]
DataDir = Annotated[
    Path | None,
    typer.Option(help="Where the embedded servers keep their data. By default ORDERTWIN_DATA_DIR."),
]


def settings_for(data_dir: Path | None) -> Settings:
    return Settings() if data_dir is None else Settings(data_dir=data_dir)


def connected_settings(data_dir: Path | None) -> Settings:
    """With the servers that the environment names, or else those of a running `ordertwin serve`."""
    return locate_servers(settings_for(data_dir))


def connected_backend(data_dir: Path | None) -> "closing[Backend]":
    from app.services.backend import Backend  # here, since SQLAlchemy is slow to import

    return closing(Backend(connected_settings(data_dir)))


def exec_module(settings: Settings, module: str, *arguments: str) -> NoReturn:
    """Replaces this process with `python -m module`, since `app` does not import `workers`."""
    program = python_program(module, settings, module, *arguments)
    os.execve(program.command[0], list(program.command), program.options["env"])
