"""Prints what programs may rely on in the installed Ordertwin, as a JSON list: `python interface.py DOC`.

The interpreter of a release runs this as well as the present one, so it assumes nothing of the layout.
"""

import inspect
import json
import re
import sys
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from unittest.mock import patch

import typer
from pydantic_settings import BaseSettings

PACKAGES = ["app.analysis", "app.discovery", "app.formats", "app.scheduling", "app.simulation"]


def commands():
    for name in _command_line("--help").commands:
        yield from _usage(f"command {name}", _command_line(name).commands[name])


def _command_line(argument):
    """Only the command that is asked for is loaded with its flags."""
    main = entry_points(group="console_scripts")["ordertwin"].load()
    with patch.object(typer.Typer, "__call__", autospec=True) as call:
        main([argument])
    return typer.main.get_command(call.call_args.args[0])


def _usage(words, command):
    yield words
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        flags = [*parameter.opts, *parameter.secondary_opts]
        for name in [f"argument {arguments.index(parameter)}"] if parameter in arguments else flags:
            yield f"{words} {name}"
            yield from (f"{words} {name} {choice}" for choice in parameter.type_descriptor.choices or ())
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _usage(f"{words} {name}", subcommand)


def settings():
    """Of the classes that the commands have loaded."""
    for kind in BaseSettings.__subclasses__():
        for name in kind.model_fields:
            yield f"setting {kind.model_config['env_prefix']}{name.upper()}"


def exports():
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            yield from _signature(f"export {package.__name__}.{name}", getattr(package, name))


def documented_imports(document):
    for module, names in re.findall(r"^from (app\S*) import (.+)$", document, re.MULTILINE):
        for name in names.split(", "):
            yield from _signature(f"import {module}.{name}", getattr(import_module(module), name))


def _signature(words, value):
    yield words
    if not (inspect.isfunction(value) or inspect.isclass(value)):
        return
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # a class with a built-in constructor, such as an exception
        return
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            yield f"{words} takes {parameter.name}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{words} takes {parameter.name} at position {position}"


if __name__ == "__main__":
    print(
        json.dumps([*commands(), *settings(), *exports(), *documented_imports(Path(sys.argv[1]).read_text())])
    )
