"""The command line. Each module in `commands` is the command of its name.

Such a module defines `command`: a function, or a `typer.Typer` for a group. Only the module that is asked
for gets imported, so it may import what it likes; `--help` lists the others by their docstring's first line.
"""

import ast
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import typer

from app.cli.errors import plain_errors
from app.core.imports import loading
from app.core.parallel import keep_libraries_within_quota


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    keep_libraries_within_quota()
    with plain_errors():
        with loading():
            application = _application(wanted=arguments[0] if arguments else None)
        application(list(arguments), prog_name="ordertwin")


def _application(wanted: str | None) -> typer.Typer:
    application = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    application.callback()(_introduction)
    for file in sorted(Path(__file__).with_name("commands").glob("[!_]*.py")):
        name = file.stem.rstrip("_").replace("_", "-")
        description = ast.get_docstring(ast.parse(file.read_bytes())) or ""
        command = import_module(f"app.cli.commands.{file.stem}").command if name == wanted else _unwanted
        if isinstance(command, typer.Typer):
            application.add_typer(command, name=name, help=description, no_args_is_help=True)
        else:
            application.command(name, help=description, short_help=description.partition("\n")[0])(command)
    return application


def _introduction() -> None:
    """A digital twin of your order process: delivery promises, forecasts and plans."""


def _unwanted() -> None:
    raise typer.BadParameter("the command's name comes first")
