"""Send a twin of the running service its stock, see what is available, and name the steps that need it."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.files import read_document
from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, duration, instant, print_json, print_table, print_warnings
from app.cli.servers import DataDir, connected_backend
from app.cli.sources import is_json
from app.core.fields import Document
from app.process.stock.position import StockPosition
from app.services.stock import availability, positions
from app.services.stock.availability import AvailabilityQuery, ProductAvailability
from app.services.stock.positions import StockImport
from app.services.stock.steps import StockSteps, put_steps
from app.services.twins.twins import read_twin

command = typer.Typer()


class OfTwin(Document):
    twin: str
    """The twin whose stock it is."""


class StockFile(OfTwin):
    file: Annotated[Path, typer.Argument()]
    """A position as .json, or a table with a row for each product, storage place or receipt."""


@command.command("import")
@with_flags
def import_(
    which: StockFile, request: StockImport, data_dir: DataDir = None, as_json: AsJson = False
) -> None:
    """Record a stock position from a file."""
    path = which.file
    with connected_backend(data_dir) as backend:
        if is_json(path):
            position = read_document(path, StockPosition)
            position = position.model_copy(update={"as_of": request.as_of or position.as_of})
            recorded = positions.post_position(backend, which.twin, position, request.dry_run)
        else:
            recorded = positions.import_position(backend, which.twin, path.read_bytes(), path.name, request)
        timezone = read_twin(backend, which.twin).timezone
    if as_json:
        print_json(recorded)
        return
    print_warnings(recorded.warnings)
    print(
        f"{'Read, but did not store,' if request.dry_run else 'Stored'} the stock of "
        f"{instant(recorded.as_of, timezone)}. "
        f"Products: {recorded.products:,}. Receipts: {recorded.receipts:,}."
    )


@command.command()
@with_flags
def show(of: OfTwin, query: AvailabilityQuery, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show what is left to promise of each product, once the open orders have theirs."""
    with connected_backend(data_dir) as backend:
        found = availability.read_availability(backend, of.twin, query)
        timezone = read_twin(backend, of.twin).timezone
    if as_json:
        print_json(found)
        return
    print_warnings(found.warnings)
    header = [
        "Product",
        "On hand",
        "Demand",
        "Free now",
        "Free later",
        "To order",
        "Next receipt",
        "Lead time",
    ]
    title = f"Stock on {instant(found.as_of, timezone)}"
    print_table(title, header, (_cells(product, timezone) for product in found.products))
    if found.total > len(found.products):
        print(f"There are {found.total:,} products: narrow them with --product, or raise --limit.")


def _cells(row: ProductAvailability, timezone: str) -> list[str]:
    amounts = row.on_hand, row.demand, row.available_now, row.available_later, row.to_order
    receipt = instant(row.next_receipt.expected_at, timezone) if row.next_receipt else "-"
    return [row.product, *(f"{amount:,.10g}" for amount in amounts), receipt, duration(row.lead_time_seconds)]


@command.command()
@with_flags
def steps(of: OfTwin, request: StockSteps, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Name the tasks that cannot start until an order's lines are covered."""
    with connected_backend(data_dir) as backend:
        done = put_steps(backend, of.twin, request)
    if as_json:
        print_json(done)
        return
    print_warnings(done.warnings)
    print(f"In model version {done.model_version}, stock is needed by: {', '.join(done.tasks) or 'no task'}.")
