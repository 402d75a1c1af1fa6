"""Set up and inspect the live link of a twin of the running service."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from pydantic import BaseModel

from app.cli.files import read_document
from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, instant, print_json, print_table
from app.cli.servers import DataDir, connected_backend
from app.core.errors import InvalidInput
from app.live.topics import TopicRules
from app.services.history.arrivals import ArrivalBatch, post_arrivals
from app.services.history.conditions import ConditionBatch, Conditions, post_conditions, read_conditions
from app.services.live import messages, topics
from app.services.paging import PageRequest
from app.services.twins.states import StateQuery

command = typer.Typer()

Twin = Annotated[str, typer.Option(help="The twin's name.")]
RulesFile = Annotated[Path | None, typer.Argument(help='A JSON file: {"rules": [...]}.')]
Result = TypeVar("Result", bound=BaseModel)


def _served(data_dir: Path | None, service: Callable[..., Result], *arguments: Any) -> Result:
    with connected_backend(data_dir) as backend:
        return service(backend, *arguments)


@command.command("topics")
def topics_(twin: Twin, file: RulesFile = None, data_dir: DataDir = None) -> None:
    """Print the twin's topic rules, after replacing them if a file is given."""
    if file:
        _served(data_dir, topics.put_rules, twin, read_document(file, TopicRules))
    print(_served(data_dir, topics.read_rules, twin).model_dump_json(indent=2, exclude_defaults=True))


@command.command()
@with_flags
def report(twin: Twin, batch: ConditionBatch, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Report agent status, staffing, arrival rate or processing time."""
    held = _served(data_dir, post_conditions, twin, batch)
    print_json(held) if as_json else _print_conditions(held)


@command.command()
@with_flags
def conditions(twin: Twin, query: StateQuery, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show the conditions that hold."""
    held = _served(data_dir, read_conditions, twin, query.as_of)
    print_json(held) if as_json else _print_conditions(held)


@command.command()
@with_flags
def arrive(twin: Twin, batch: ArrivalBatch, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Open orders that have no event yet."""
    arrived = _served(data_dir, post_arrivals, twin, batch)
    print_json(arrived) if as_json else print(f"{arrived.orders:,} of the orders are new.")


@command.command()
@with_flags
def dead_letters(
    twin: Twin,
    page: PageRequest,
    retry: Annotated[bool, typer.Option("--retry", help="Read them again under today's rules.")] = False,
    drop: Annotated[bool, typer.Option("--drop", help="Delete them all.")] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Show the MQTT messages that could not be stored."""
    if retry and drop:
        raise InvalidInput("give --retry or --drop, not both")
    if retry:
        retried = _served(data_dir, messages.retry_dead_letters, twin)
        print_json(retried) if as_json else print(
            f"{retried.recorded:,} recorded, {retried.remaining:,} remain."
        )
    elif drop:
        dropped = _served(data_dir, messages.drop_dead_letters, twin)
        print_json(dropped) if as_json else print(f"{dropped.dropped:,} dropped.")
    else:
        found = _served(data_dir, messages.list_dead_letters, twin, page)
        rows = ([instant(d.received_at), d.topic, d.payload[:200], d.reason] for d in found.dead_letters)
        header = ["Received", "Topic", "Payload", "Reason"]
        print_json(found) if as_json else print_table("Dead letters", header, rows)


@command.command()
def status(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show whether the MQTT bridge is connected, and what it is subscribed to."""
    found = _served(data_dir, messages.read_bridges)
    rows = (
        [b.client_id, "yes" if b.connected else "no", ", ".join(b.subscriptions), b.error]
        for b in found.bridges
    )
    header = ["Client id", "Connected", "Subscriptions", "Error"]
    print_json(found) if as_json else print_table("MQTT bridges", header, rows)


def _print_conditions(held: Conditions) -> None:
    framing = {"type", "agent", "task", "at", "until"}
    rows = (
        [c.subject(), c.model_dump_json(exclude=framing, exclude_none=True), instant(c.at), instant(c.until)]
        for c in held.conditions
    )
    print_table(f"Conditions on {instant(held.as_of)}", ["Subject", "Level", "Since", "Until"], rows)
