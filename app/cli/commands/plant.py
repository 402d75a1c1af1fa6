"""Run a simulated plant against the clock. It heeds MQTT messages, and can feed a twin.

Try `ordertwin plant --example coffee-shop --speed 60`. Ctrl-C ends the run and shows its queues.
"""

import json
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from importlib import resources
from threading import Event
from typing import Annotated, Literal, TextIO
from zoneinfo import ZoneInfo

import typer
from pydantic import Field

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, duration, print_json, print_table, print_warnings, progress
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput
from app.core.fields import Document
from app.examples import example_model
from app.live.broker import Message
from app.live.outlets import RemoteTwin, Wire
from app.live.plant import Plant, PlantRequest, PlantSummary, Report, instant_of, kind_of
from app.live.topics import TopicRules
from app.process.model import Model
from app.process.state import State
from app.services.live.topics import check_rules, readings_of
from app.settings import Settings

_HEEDED = ("arrival", "agent_status", "staffing", "arrival_rate", "processing_time")
_BRIDGE_PATIENCE = 10

Key = Annotated[str | None, typer.Option(envvar="ORDERTWIN_API_KEY", help="For the twin's service.")]


class Wiring(Document):
    example: Literal["coffee-shop"] | None = None
    """A model with a script, and with topic rules that apply if ORDERTWIN_MQTT_URL is set."""
    listen: TopicRules | None = None
    """Topic rules. The plant heeds the arrivals and conditions that they find."""
    publish: Literal["mqtt", "rest"] | None = None
    """How its reports go out. By default they are only printed."""
    topic: Annotated[str, Field(pattern=r"^[^+#{}$\x00-\x1f]*[^+#{}$/\x00-\x1f]$")] = "plant"
    """Reports go to TOPIC/event, TOPIC/arrival, TOPIC/staffing and so on."""
    twin: str | None = None
    """The URL of the twin to feed, such as http://127.0.0.1:8000/v1/twins/shop."""
    create_twin: bool = False
    """Create that twin first, with the plant's model and the rule for its topics."""


@with_flags
def command(
    files: TwinFiles, request: PlantRequest, wiring: Wiring, key: Key = None, as_json: AsJson = False
) -> None:
    settings = Settings()
    model, state = _process(files, request, wiring)
    if wiring.example:
        request, wiring = _with_example(request, wiring, listens=bool(settings.mqtt_url))
    if wiring.listen:
        check_rules(wiring.listen)
    rules = wiring.listen.rules if wiring.listen else ()
    plant = Plant(model, state, request)
    with ExitStack() as cleanup:
        wire = None
        if rules or wiring.publish == "mqtt":
            wire = cleanup.enter_context(closing(Wire(settings, wiring.topic, [r.filter for r in rules])))
        twin = cleanup.enter_context(closing(RemoteTwin(wiring.twin, key))) if wiring.twin else None
        _prepare(twin, wiring, model, state, request)
        outlet = {"mqtt": wire, "rest": twin}.get(wiring.publish or "")
        stopping = cleanup.enter_context(_stop_signals())
        for reports in plant.beats():
            if outlet:
                outlet.send(reports)
            _show(reports, state.timezone, sys.stderr if as_json else sys.stdout)
            for message in wire.receive() if wire else ():
                _heed(plant, wiring.listen, message)
            if stopping.is_set():
                break
    summary = plant.finish()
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
        situation = files.situation(request.as_of, report)
    return situation.model, situation.state


def _with_example(request: PlantRequest, wiring: Wiring, listens: bool) -> tuple[PlantRequest, Wiring]:
    """What the flags say goes before what the example does."""
    example = json.loads(resources.files("app.examples").joinpath(f"{wiring.example}-day.json").read_bytes())
    rules = TopicRules(rules=example.pop("rules"))
    given = {name: getattr(request, name) for name in request.model_fields_set}
    listen = wiring.listen or (rules if listens else None)
    return PlantRequest(**example | given), wiring.model_copy(update={"listen": listen})


def _prepare(
    twin: RemoteTwin | None, wiring: Wiring, model: Model, state: State, request: PlantRequest
) -> None:
    if twin is None:
        if wiring.publish == "rest" or wiring.create_twin:
            raise InvalidInput("give the twin's URL with --twin")
        return
    if wiring.publish is None:
        raise InvalidInput("say how to reach the twin, with --publish rest or --publish mqtt")
    if twin.exists() == wiring.create_twin:
        raise InvalidInput(
            "that twin exists already; name another, or leave out --create-twin"
            if wiring.create_twin
            else "there is no such twin; add --create-twin"
        )
    prefix = wiring.topic if wiring.publish == "mqtt" else None
    if wiring.create_twin:
        keeps_time = request.speed == 1 and abs(time.time() - state.as_of.timestamp()) < 60
        twin.create(model, state.timezone, replay=not keeps_time, prefix=prefix)
    if prefix and not _comes_true(lambda: twin.is_subscribed(f"{prefix}/event")):
        print_warnings([f"No bridge is known to listen to {prefix}/; see GET /v1/mqtt."])


def _comes_true(test: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + _BRIDGE_PATIENCE
    while not (passed := test()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return passed


@contextmanager
def _stop_signals() -> Iterator[Event]:
    """The first signal ends the run between two beats, and a second at once."""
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


def _heed(plant: Plant, listen: TopicRules | None, message: Message) -> None:
    try:
        for reading in list(
            readings_of(listen.rules if listen else (), message.topic, message.payload, plant.now)
        ):
            is_old_arrival = message.retained and reading.target.name == "arrival"
            if reading.target.name in _HEEDED and not is_old_arrival:
                plant.tell(reading.item)
    except InvalidInput as error:
        print_warnings([f"A message on {message.topic} is left out: {error}."])


def _show(reports: Sequence[Report], timezone: str, stream: TextIO) -> None:
    for report in reports:
        facts = report.model_dump(mode="json", exclude_none=True)
        kind = kind_of(report)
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
