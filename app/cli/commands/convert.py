"""Write a history's events as CSV, XES or OCEL 2.0, or a model as JSON or BPMN. It needs no server."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.files import event_writer, write_model
from app.cli.flags import with_flags
from app.cli.output.terminal import progress
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput

Output = Annotated[
    Path,
    typer.Option("--output", "-o", help="For a log .csv, .xes or .jsonocel; for a model .json or .bpmn."),
]


@with_flags
def command(files: TwinFiles, output: Output) -> None:
    if (files.log is None) == (files.model is None):
        raise InvalidInput("name either an event log or a --model")
    if model := files.read_model():
        write_model(output, model)
        return
    write = event_writer(output)
    with progress() as report:
        output.write_bytes(write(files.read_log(report)))
