"""The run loop of a simulated plant: connects it to a broker and a twin, and passes messages both ways."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from importlib import resources
from threading import Event
from typing import Annotated, Literal

from pydantic import Field

from app.core.errors import InvalidInput
from app.core.fields import Document
from app.live.broker import Message
from app.live.plant import Plant, PlantRequest, PlantSummary, Report
from app.live.topics import TopicRules
from app.live.transports import MqttTransport, RemoteTwin
from app.process.model import Model
from app.process.state import State
from app.services.live.topics import check_rules, readings_of
from app.settings import Settings

_APPLIED_TARGETS = ("arrival", "agent_status", "staffing", "arrival_rate", "processing_time")
_BRIDGE_TIMEOUT = 10


class Wiring(Document):
    example: Literal["coffee-shop"] | None = None
    """A model with a script, and with topic rules that apply if ORDERTWIN_MQTT_URL is set."""
    listen: TopicRules | None = None
    """Topic rules. The plant applies the arrivals and conditions that they find."""
    publish: Literal["mqtt", "rest"] | None = None
    """How its reports go out. By default they are only printed."""
    topic: Annotated[str, Field(pattern=r"^[^+#{}$\x00-\x1f]*[^+#{}$/\x00-\x1f]$")] = "plant"
    """Reports go to TOPIC/event, TOPIC/arrival, TOPIC/staffing and so on."""
    twin: str | None = None
    """The URL of the twin to feed, such as http://127.0.0.1:8000/v1/twins/shop."""
    create_twin: bool = False
    """Create that twin first, with the plant's model and the rule for its topics."""


def run_plant(
    settings: Settings,
    model: Model,
    state: State,
    request: PlantRequest,
    wiring: Wiring,
    *,
    api_key: str | None,
    on_reports: Callable[[Sequence[Report]], None],
    on_warning: Callable[[str], None],
    stop: AbstractContextManager[Event],
) -> PlantSummary:
    """Runs the plant from `state` until its duration is over or it is stopped, and returns its summary.

    After each step, the reports are published and given to `on_reports`, and incoming messages are applied.
    `stop` is entered once the connections stand, and setting its event ends the run after the current step.
    """
    if wiring.example:
        request, wiring = _with_example(request, wiring, listens=bool(settings.mqtt_url))
    if wiring.listen:
        check_rules(wiring.listen)
    rules = wiring.listen.rules if wiring.listen else ()
    plant = Plant(model, state, request)
    with ExitStack() as cleanup:
        mqtt = None
        if rules or wiring.publish == "mqtt":
            mqtt = cleanup.enter_context(
                closing(MqttTransport(settings, wiring.topic, [r.filter for r in rules]))
            )
        twin = cleanup.enter_context(closing(RemoteTwin(wiring.twin, api_key))) if wiring.twin else None
        _prepare_twin(twin, wiring, model, state, request, on_warning)
        transport = {"mqtt": mqtt, "rest": twin}.get(wiring.publish or "")
        stopping = cleanup.enter_context(stop)
        for reports in plant.steps():
            if transport:
                transport.send(reports)
            on_reports(reports)
            for message in mqtt.receive() if mqtt else ():
                _apply_message(plant, wiring.listen, message, on_warning)
            if stopping.is_set():
                break
    return plant.finish()


def _with_example(request: PlantRequest, wiring: Wiring, listens: bool) -> tuple[PlantRequest, Wiring]:
    """Fills in the example's script and topic rules. Values that the user gave take precedence."""
    example = json.loads(resources.files("app.examples").joinpath(f"{wiring.example}-day.json").read_bytes())
    rules = TopicRules(rules=example.pop("rules"))
    given = {name: getattr(request, name) for name in request.model_fields_set}
    listen = wiring.listen or (rules if listens else None)
    return PlantRequest(**example | given), wiring.model_copy(update={"listen": listen})


def _prepare_twin(
    twin: RemoteTwin | None,
    wiring: Wiring,
    model: Model,
    state: State,
    request: PlantRequest,
    warn: Callable[[str], None],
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
    if prefix and not _wait_until(lambda: twin.is_subscribed(f"{prefix}/event")):
        warn(f"No bridge is known to listen to {prefix}/; see GET /v1/mqtt.")


def _wait_until(test: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + _BRIDGE_TIMEOUT
    while not (passed := test()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return passed


def _apply_message(
    plant: Plant, listen: TopicRules | None, message: Message, warn: Callable[[str], None]
) -> None:
    try:
        for reading in list(
            readings_of(listen.rules if listen else (), message.topic, message.payload, plant.now)
        ):
            is_old_arrival = message.retained and reading.target.name == "arrival"
            if reading.target.name in _APPLIED_TARGETS and not is_old_arrival:
                plant.apply(reading.item)
    except InvalidInput as error:
        warn(f"A message on {message.topic} is left out: {error}.")
