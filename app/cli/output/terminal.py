"""Prints tables and JSON to standard output, and progress and warnings to standard error."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from datetime import datetime
from functools import cache
from typing import Annotated, Protocol
from zoneinfo import ZoneInfo

import typer
from pydantic import BaseModel
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from app.core.compilation import when_compiling
from app.core.fields import DAY, HOUR, MINUTE

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, as the REST API returns it.")]
SIMULATING = "Simulating"


class Report(Protocol):
    def __call__(self, progress: float, stage: str | None = None) -> None: ...


def print_json(result: BaseModel) -> None:
    print(result.model_dump_json(indent=2))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(title=_text(title), title_justify="left")
    for name in header:
        table.add_column(_text(name), overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    Console().print(table)


def print_line(text: str) -> None:
    """For a sentence that holds users' text."""
    print(_text(text))


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {_text(warning)}", file=sys.stderr)


def _text(value: object) -> Text:
    """Users' text is neither markup nor a terminal's control codes."""
    text = "-" if value is None else f"{value:,.2f}" if isinstance(value, float) else str(value)
    return Text("".join(letter if letter.isprintable() else " " for letter in text))


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    for unit, length in (("days", DAY), ("hours", HOUR), ("minutes", MINUTE)):
        if abs(seconds) >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.0f} seconds"


def instant(at: datetime | None, timezone: str = "UTC", *, by_day: bool = False) -> str:
    layout = "%a %Y-%m-%d" if by_day else "%a %Y-%m-%d %H:%M %Z"
    return "-" if at is None else at.astimezone(ZoneInfo(timezone)).strftime(layout)


@contextmanager
def progress() -> Iterator[Report]:
    """Yields a function like a job's `Attempt.report`. It draws a bar, or off a terminal names stages."""
    console = Console(stderr=True)
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("", total=1)

    def report(progress: float, stage: str | None = None) -> None:
        if stage and stage != bar.tasks[0].description and not console.is_terminal:
            print(stage, file=sys.stderr)
        bar.update(task, completed=progress, description=stage)

    @cache
    def announce_compiling() -> None:
        console.print("Compiling, which takes up to a minute or so. Later runs will not.", highlight=False)

    with when_compiling(announce_compiling), bar if console.is_terminal else nullcontext():
        yield report
