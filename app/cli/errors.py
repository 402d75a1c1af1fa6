"""Turns bad input into one error message and exit status 1, instead of a traceback."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import ValidationError

from app.core.errors import InvalidInput

_FAULTS_SHOWN = 5


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        message = str(error)
    except ValidationError as error:
        message = explained(error)
    except OSError as error:
        if not error.filename:
            raise
        message = f"{error.filename}: {error.strerror}"
    else:
        return
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(1)


def explained(error: ValidationError) -> str:
    faults = []
    for fault in error.errors()[:_FAULTS_SHOWN]:
        field = ".".join(map(str, fault["loc"]))
        if error.title == "Settings":
            field = f"ORDERTWIN_{field.upper()}"
        faults.append(": ".join(filter(None, [field, fault["msg"].removeprefix("Value error, ")])))
    return "; ".join(faults)
