"""Write an event log as CSV, XES or OCEL 2.0, or a model as JSON or BPMN. It needs no server."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.files import write_model
from app.cli.flags import with_flags
from app.cli.output import progress
from app.cli.sources import TwinFiles
from app.process.errors import InvalidInput
from app.services.exports import EVENT_FORMATS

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
    writers = {form.suffix: form.write for form in EVENT_FORMATS.values()}
    if output.suffix.lower() not in writers:
        raise InvalidInput(f"--output must end with one of {', '.join(writers)}")
    with progress() as report:
        output.write_bytes(writers[output.suffix.lower()](files.read_log(report)))
