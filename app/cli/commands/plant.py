"""Run a simulated plant in real time. It reacts to MQTT messages, and can feed a twin.

Try `ordertwin plant --example coffee-shop --speed 60`. Ctrl-C ends the run and shows its queues.
"""

import json
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import Event
from typing import Annotated, TextIO
from zoneinfo import ZoneInfo

import typer

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, duration, print_json, print_table, print_warnings, progress
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput
from app.examples import example_model
from app.live.plant import PlantRequest, PlantSummary, Report, instant_of, target_of
from app.process.model import Model
from app.process.state import State
from app.services.live.plant import Wiring, run_plant
from app.settings import Settings

Key = Annotated[str | None, typer.Option(envvar="ORDERTWIN_API_KEY", help="For the twin's service.")]


@with_flags
def command(
    files: TwinFiles, request: PlantRequest, wiring: Wiring, key: Key = None, as_json: AsJson = False
) -> None:
    settings = Settings()
    model, state = _process(files, request, wiring)
    stream = sys.stderr if as_json else sys.stdout
    summary = run_plant(
        settings,
        model,
        state,
        request,
        wiring,
        api_key=key,
        on_reports=lambda reports: _show(reports, state.timezone, stream),
        on_warning=lambda warning: print_warnings([warning]),
        stop=_stop_signals(),
    )
    print_json(summary) if as_json else _print_summary(summary)


def _process(files: TwinFiles, request: PlantRequest, wiring: Wiring) -> tuple[Model, State]:
    if wiring.example and (files.log or files.model or files.snapshot):
        raise InvalidInput(
            "--example takes the place of a log, --model and --snapshot; give one or the other"
        )
    with progress() as report:
        if wiring.example:
            return example_model(wiring.example), State(
                files.history(request.as_of, report)[2], timezone=files.timezone
            )
        context = files.context(request.as_of, report)
    return context.model, context.state


@contextmanager
def _stop_signals() -> Iterator[Event]:
    """The first signal ends the run between two steps, and a second at once."""
    stopping = Event()

    def stop(*_: object) -> None:
        if stopping.is_set():
            raise KeyboardInterrupt
        stopping.set()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stopping
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _show(reports: Sequence[Report], timezone: str, stream: TextIO) -> None:
    for report in reports:
        facts = report.model_dump(mode="json", exclude_none=True)
        kind = target_of(report)
        if kind == "event":
            kind = "completed" if "completed_at" in facts else "started"
        shown = {
            name: value
            for name, value in facts.items()
            if name not in ("type", "at", "profit") and name[-3:] != "_at"
        }
        words = " ".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in shown.items())
        print(
            f"{instant_of(report).astimezone(ZoneInfo(timezone)):%a %H:%M:%S}  {kind:<15} {words}",
            file=stream,
            flush=True,
        )


def _print_summary(summary: PlantSummary) -> None:
    print_table(
        f"In {duration(summary.seconds)}: {summary.orders:,} orders, {summary.fulfilled:,} fulfilled, "
        f"{summary.lost:,} lost",
        ["Queue for", "Begun", "Mean wait", "Mean length", "Longest"],
        ([q.task, q.begun, duration(q.mean_wait_seconds), q.mean_length, q.longest] for q in summary.queues),
    )
