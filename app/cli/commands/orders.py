"""Search, read, change, hold, expedite, cancel and correct the orders of a twin of the running service."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from app.analysis import QuoteRequest
from app.cli.files import CsvFile, read_document, write_csv
from app.cli.flags import with_flags
from app.cli.output.quote import print_quote
from app.cli.output.terminal import AsJson, instant, print_json, print_table, print_warnings
from app.cli.posting import result_from_service
from app.cli.servers import DataDir, connected_backend
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant, Name
from app.formats import ReadOptions, read_log
from app.process.orders import OrderTerms
from app.services.backend import Backend
from app.services.history.events import event_of
from app.services.order_dates.feed import OrderDateQuery, read_order_dates
from app.services.order_dates.refreshes import DATE_REFRESH, DateRefreshRequest
from app.services.orders import corrections, lookup
from app.services.orders.corrections import OrderChange, OrderEvent, OrderHistory
from app.services.orders.lookup import OrderDetail, OrderQuery, OrderSummary
from app.services.orders.order_book import ORDER_BOOK, OrderBookRequest
from app.services.questions.quotes import QUOTE
from app.services.twins.states import StateQuery
from app.services.twins.twins import read_twin

command = typer.Typer()


class OfTwin(Document):
    twin: str
    """The twin whose order it is."""


class Which(OfTwin):
    order: Annotated[Name, typer.Argument()]
    """The order's id."""


class When(Document):
    at: Instant | None = None
    """From when it holds. By default the twin's present."""


class EventFile(ReadOptions):
    events: Path
    """A .json file such as {"events": [...]}, or a log in any other format, of which its rows are taken."""


@command.command("list")
@with_flags
def list_(of: OfTwin, query: OrderQuery, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Search the orders by id, customer, attribute or status."""
    with connected_backend(data_dir) as backend:
        page, timezone = lookup.search_orders(backend, of.twin, query), read_twin(backend, of.twin).timezone
    if as_json:
        print_json(page)
        return
    print_warnings(page.warnings)
    _print_orders(f"Orders on {instant(page.as_of, timezone)}", page.orders, timezone)
    if page.next_cursor:
        print(f"There are more: add --cursor {page.next_cursor}")


@command.command()
@with_flags
def book(
    of: OfTwin,
    request: OrderBookRequest,
    data_dir: DataDir = None,
    as_json: AsJson = False,
    csv: CsvFile = None,
) -> None:
    """List the open orders by risk, with their promises and expected dates."""
    with connected_backend(data_dir) as backend:
        zone = read_twin(backend, of.twin).timezone
    found = result_from_service(data_dir, of.twin, ORDER_BOOK, request)
    if csv:
        write_csv(csv, found)
    if as_json:
        print_json(found)
        return
    print_warnings(found.warnings)
    rows = (
        [
            *(o.order_id, o.customer, f"{o.status}{', expedited' * o.expedited}", o.step),
            *(instant(at, zone, by_day=found.by_day) for at in (o.date, o.expected_at)),
            None if o.chance is None else f"{o.chance:.0%}",
        ]
        for o in found.orders
    )
    header = ["Order", "Customer", "Status", "At", "Date to meet", "Expected", "Chance"]
    print_table(f"{len(found.orders):,} open orders on {instant(found.as_of, zone)}", header, rows)


@command.command()
@with_flags
def dates(
    of: OfTwin,
    query: OrderDateQuery,
    refresh: Annotated[bool, typer.Option("--refresh", help="Work out the dates first.")] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Show whose dates have moved since --cursor, and why."""
    if refresh:
        result_from_service(data_dir, of.twin, DATE_REFRESH, DateRefreshRequest())
    with connected_backend(data_dir) as backend:
        page, zone = read_order_dates(backend, of.twin, query), read_twin(backend, of.twin).timezone
    if as_json:
        print_json(page)
        return
    print_warnings(page.warnings)
    rows = (
        [
            *(c.order_id, c.status, c.reason.replace("_", " ")),
            *(
                instant(at, zone, by_day=c.by_day)
                for at in (c.previous.expected_at if c.previous else None, c.expected_at, c.p90_at)
            ),
            None if c.chance is None else f"{c.chance:.0%}",
        ]
        for c in page.changes
    )
    header = ["Order", "Status", "Reason", "Was expected", "Expected", "90% by", "Chance"]
    print_table("Changes of dates", header, rows)
    print(f"{'There are more' if page.has_more else 'For later changes'}: add --cursor {page.next_cursor}")


@command.command()
@with_flags
def show(which: Which, query: StateQuery, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show an order's terms, status, timeline, position, promises and expected date. It records nothing."""
    with connected_backend(data_dir) as backend:
        order = lookup.read_order(backend, which.twin, which.order, query.as_of)
        _print(backend, which, order, as_json)
        twin = read_twin(backend, which.twin)
    if order.status == "open" and twin.model_version and not as_json:
        request = QuoteRequest(order=OrderTerms(id=order.id), as_of=order.as_of, record=False)
        quote = result_from_service(data_dir, which.twin, QUOTE, request)
        news = tuple(warning for warning in quote.warnings if warning not in order.warnings)
        print_quote(quote.model_copy(update={"warnings": news}), request.quantiles, twin.timezone)


@command.command()
@with_flags
def change(which: Which, request: OrderChange, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Change or clear an order's terms, from --at on."""
    with connected_backend(data_dir) as backend:
        _print(backend, which, corrections.change_order(backend, which.twin, which.order, request), as_json)


def _add_status_command(name: str, change: OrderChange, summary: str) -> None:
    @command.command(name, help=summary)
    @with_flags
    def set_status(which: Which, when: When, data_dir: DataDir = None, as_json: AsJson = False) -> None:
        request = change.model_copy(update={"at": when.at})
        with connected_backend(data_dir) as backend:
            _print(
                backend, which, corrections.change_order(backend, which.twin, which.order, request), as_json
            )


_add_status_command(
    "hold", OrderChange(status="on_hold"), "Put an order on hold, so that it takes no capacity."
)
_add_status_command(
    "resume", OrderChange(status="open"), "Open an order again after a hold or a cancellation."
)
_add_status_command("cancel", OrderChange(status="cancelled"), "Cancel an order, and withdraw its promises.")
_add_status_command("expedite", OrderChange(expedited=True), "Put an order first in every queue.")


@command.command()
@with_flags
def correct(which: Which, file: EventFile, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Replace all of an order's events."""
    with connected_backend(data_dir) as backend:
        history = _history_in(file, which.order, read_twin(backend, which.twin).timezone)
        _print(
            backend, which, corrections.replace_history(backend, which.twin, which.order, history), as_json
        )


def _history_in(file: EventFile, order_id: str, timezone: str) -> OrderHistory:
    if file.events.suffix.lower() == ".json":
        return read_document(file.events, OrderHistory)
    reading = read_log(file.events, file, timezone=timezone)
    print_warnings(reading.warnings)
    if not (rows := reading.log.events.filter(order_id=order_id).to_dicts()):
        raise InvalidInput(f"{file.events} has no events of order {order_id!r}")
    return OrderHistory(events=[OrderEvent.model_construct(**dict(event_of(row))) for row in rows])


def _print_orders(title: str, orders: Sequence[OrderSummary], timezone: str) -> None:
    rows = (
        [
            o.id,
            f"{o.status}{', committed' * o.committed}{', expedited' * o.expedited}",
            o.customer,
            instant(o.released_at, timezone),
            instant(o.due_at, timezone),
        ]
        for o in orders
    )
    print_table(title, ["Order", "Status", "Customer", "Released", "Due"], rows)


def _print(backend: Backend, which: Which, order: OrderDetail, as_json: bool) -> None:
    if as_json:
        print_json(order)
        return
    zone = read_twin(backend, which.twin).timezone
    print_warnings(order.warnings)
    _print_orders(f"On {instant(order.as_of, zone)}", [order], zone)
    tables: dict[tuple[str, ...], Sequence[Sequence[object]]] = {
        ("Attributes", "Name", "Value"): list((order.attributes or {}).items()),
        ("Lines", "Product", "Quantity"): [[line.product, line.quantity] for line in order.lines or ()],
        ("Timeline", "Activity", "Agent", "Started", "Completed"): [
            [e.activity, e.agent, instant(e.started_at, zone), instant(e.completed_at, zone)]
            for e in order.timeline
        ],
        ("Position", "At", "Status", "Agent", "Since", "Ahead of it"): [
            [p.name, p.status, p.agent, instant(p.since, zone), p.ahead] for p in order.positions
        ],
        ("Promises", "Made", "Date", "Status"): [
            [instant(p.as_of, zone), instant(p.promise_at, zone), p.status] for p in order.promises
        ],
    }
    for (title, *header), rows in tables.items():
        if rows:
            print_table(title, header, rows)
