"""Reads and writes commands' files: JSON documents, models, event logs and CSV."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from pydantic import BaseModel, ValidationError

from app.cli.errors import explained
from app.core.errors import InvalidInput
from app.formats import write_bpmn
from app.process.log import Log
from app.process.model import Model
from app.services.jobs.result_tables import result_csv

CsvFile = Annotated[Path | None, typer.Option("--csv", help="Also write the result's main table here.")]
Value = TypeVar("Value", bound=BaseModel)


def read_document(path: Path, kind: type[Value]) -> Value:
    try:
        return kind.model_validate(json.loads(path.read_bytes()))  # which knows byte order marks
    except ValidationError as error:
        raise InvalidInput(f"{path}: {explained(error)}") from None
    except ValueError as error:
        raise InvalidInput(f"{path}: not JSON ({error})") from None


def write_model(path: Path, model: Model) -> None:
    """As BPMN if the name ends with `.bpmn`, and else as JSON."""
    is_bpmn = path.suffix.lower() == ".bpmn"
    path.write_bytes(
        write_bpmn(model) if is_bpmn else model.model_dump_json(exclude_none=True, indent=2).encode()
    )


def event_writer(path: Path) -> Callable[[Log], bytes]:
    """The event log writer for the path's suffix."""
    from app.services.history.exports import EVENT_FORMATS  # here, since it brings SQLAlchemy

    writers = {form.suffix: form.write for form in EVENT_FORMATS.values()}
    if path.suffix.lower() not in writers:
        raise InvalidInput(f"--output must end with one of {', '.join(writers)}")
    return writers[path.suffix.lower()]


def write_csv(path: Path, result: BaseModel) -> None:
    path.write_bytes(result_csv(result.model_dump(mode="json")))
