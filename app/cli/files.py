"""Reads the JSON files that commands take."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from app.cli.errors import explained
from app.process.errors import InvalidInput

Value = TypeVar("Value", bound=BaseModel)


def read_document(path: Path, kind: type[Value]) -> Value:
    try:
        return kind.model_validate(json.loads(path.read_bytes()))  # which knows byte order marks
    except ValidationError as error:
        raise InvalidInput(f"{path}: {explained(error)}") from None
    except ValueError as error:
        raise InvalidInput(f"{path}: not JSON ({error})") from None
