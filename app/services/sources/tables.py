"""What all types of source share: their limits, and the files that their rows become for the importer."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from time import monotonic, sleep

import polars as pl

from app.core.cancellation import checkpoint
from app.core.errors import InvalidInput
from app.formats.tables.sheet import check_table_size
from app.services.problems import Refusal, TooLarge
from app.settings import Settings

_MIDNIGHT = " 00:00:00"


class SourceFailed(Refusal):
    """The other system is away, or has refused."""

    status = 502


class SourceRefused(SourceFailed):
    """It is there, and may well take another request."""


@dataclass
class Budget:
    """The time and the bytes that one visit to a source may take."""

    seconds: float
    most_bytes: int
    _began: float = field(default_factory=monotonic)
    _taken: int = 0

    def seconds_left(self) -> float:
        """Raises if there are none, or if the job is cancelled."""
        checkpoint()
        if (left := self._began + self.seconds - monotonic()) <= 0:
            raise SourceFailed(
                f"the source took longer than its time_limit of {self.seconds:g} s; read less, or raise that"
            )
        return left

    def wait(self, seconds: float) -> None:
        """Sleeps, but not past the time limit or a cancellation."""
        end = monotonic() + seconds
        while (left := end - monotonic()) > 0:
            sleep(min(left, self.seconds_left(), 0.2))

    def take(self, size: int) -> None:
        """Counts bytes that have been read."""
        self.require_room(size)
        self._taken += size

    def require_room(self, size: int) -> None:
        """Raises unless there is time left, and room for these bytes."""
        self.seconds_left()
        if self._taken + size > self.most_bytes:
            raise TooLarge(
                f"the source yields more than {self.most_bytes:,} bytes; read fewer rows or columns, "
                "or raise ORDERTWIN_MAX_UNPACKED_BYTES"
            )


def local_path(settings: Settings, text: str) -> Path:
    """The path with its links followed, which must lie in a folder that the operator has opened."""
    if not Path(text).is_absolute():
        raise InvalidInput(f"the path {text!r} must begin at the root")
    try:
        path = Path(text).resolve()
    except (OSError, ValueError, RuntimeError) as error:
        raise InvalidInput(f"the path {text!r} cannot be followed: {error}") from None
    folders = (
        Path(entry.strip()).expanduser() for entry in settings.source_folders.split(",") if entry.strip()
    )
    if not any(path.is_relative_to(folder.resolve()) for folder in folders):
        raise InvalidInput(
            f"{text} is not in the folders that this service may read; "
            "its operator can add one to ORDERTWIN_SOURCE_FOLDERS"
        )
    return path


def as_cell(value: object) -> str | None:
    """A value as an export would spell it."""
    match value:
        case None | str():
            return value
        case bool():
            return "true" if value else "false"
        case float() | Decimal():
            digits = f"{Decimal(str(value)):f}"
            return None if digits == "NaN" else digits.rstrip("0").rstrip(".") if "." in digits else digits
        case datetime():
            return value.isoformat(" ")
        case bytes() | memoryview():
            return value.hex()
        case dict() | list():
            return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)


def text_frame(columns: Mapping[str, Sequence[object]], budget: Budget) -> pl.DataFrame:
    """A batch of rows as text, which is compact enough to keep."""
    cells = {header: list(map(as_cell, values)) for header, values in columns.items()}
    frame = pl.DataFrame(cells, dict.fromkeys(cells, pl.String))
    budget.take(int(frame.estimated_size()) + 8 * frame.width * frame.height)
    return frame


def write_table(batches: Iterable[pl.DataFrame], path: Path) -> Path | None:
    """Writes them as one Parquet file. None if there are no rows."""
    if not (filled := [batch for batch in batches if batch.height]):
        return None
    table = pl.concat(filled, how="diagonal")
    check_table_size(table.width, table.height)
    # Many systems have no type for a date alone. Being due at 00:00 would cost an order its last day.
    days = [c.str.strip_suffix(_MIDNIGHT) if c.str.ends_with(_MIDNIGHT).all() else c for c in table]
    pl.DataFrame(days).write_parquet(path, statistics=False)
    return path
