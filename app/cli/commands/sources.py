"""Try, store and pull the databases, OData services and folders that a twin follows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from pydantic import Field

from app.cli.files import read_document
from app.cli.flags import with_flags
from app.cli.output.imports import print_imported
from app.cli.output.terminal import AsJson, instant, print_json, print_line, print_table, print_warnings
from app.cli.posting import result_from_service
from app.cli.servers import DataDir, connected_backend
from app.core.errors import unknown
from app.core.fields import Document
from app.services.sources import sources
from app.services.sources.documents import NAME_PATTERN, Source, recipe_texts
from app.services.sources.pulls import SOURCE_PULL, Pulled, PullOptions, PullRequest, try_source
from app.services.sources.sources import SourceView
from app.settings import Settings

command = typer.Typer()

SourceFile = Annotated[Path, typer.Argument(help="The source as JSON, as `PUT /sources/{name}` takes it.")]


class OfTwin(Document):
    twin: str
    """The twin whose source it is."""


class Named(OfTwin):
    name: Annotated[str, Field(pattern=NAME_PATTERN), typer.Argument()]
    """Up to 80 letters, digits and ._-"""


@command.command("try")
def try_(file: SourceFile, as_json: AsJson = False) -> None:
    """Read a source from this machine, and say how it was understood. It needs no server."""
    pulled = try_source(Settings(), read_document(file, Source))
    print_json(pulled) if as_json else _print_pull(pulled)


@command.command("set")
@with_flags
def set_(which: Named, file: SourceFile, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Create or replace a source."""
    source = read_document(file, Source)
    with connected_backend(data_dir) as backend:
        stored = sources.put_source(backend, which.twin, which.name, source)
    print_json(stored) if as_json else _print("Stored", [stored])


@command.command()
@with_flags
def pull(which: Named, options: PullOptions, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Pull a stored source now."""
    request = PullRequest(**dict(options), source=which.name)
    pulled = result_from_service(data_dir, which.twin, SOURCE_PULL, request)
    print_json(pulled) if as_json else _print_pull(pulled)


@command.command("list")
@with_flags
def list_(of: OfTwin, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show when each was read, and what has gone wrong."""
    with connected_backend(data_dir) as backend:
        found = sources.list_sources(backend, of.twin)
    print_json(found) if as_json else _print("Sources", found.sources)


@command.command()
@with_flags
def delete(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Delete a source and its schedule. What was read from it stays."""
    with connected_backend(data_dir) as backend:
        gone = sources.delete_source(backend, which.twin, which.name)
    print_json(gone) if as_json else _print("Deleted", [gone])


@command.command()
def recipe(name: Annotated[str, typer.Argument(help="odoo, erpnext, sap or business-central.")]) -> None:
    """Show what a recipe reads."""
    if name not in (texts := recipe_texts()):
        raise unknown("recipe", name, texts)
    print(texts[name], end="")


def _print(title: str, found: Sequence[SourceView]) -> None:
    rows = ([s.name, s.url, instant(s.pulled_at), instant(s.next_pull_at), s.error] for s in found)
    print_table(title, ["Name", "Address", "Last read", "Next", "Trouble"], rows)
    for source in (source for source in found if source.failed_writes):
        title = f"Not written back to {source.name}: {source.unwritten_orders:,}"
        failed = ([w.order_id, instant(w.retry_at), w.error] for w in source.failed_writes)
        print_table(title, ["Order", "Next try", "Why"], failed)


def _print_pull(pulled: Pulled) -> None:
    print_warnings(pulled.warnings)
    if pulled.orders:
        print_imported(pulled.orders)
    if stock := pulled.stock:
        print_warnings(stock.warnings)
        print_table("Stock", ["Products", "Receipts"], [[stock.products, stock.receipts]])
    if pulled.files:
        news = "" if pulled.orders or pulled.stock else ", which were read before"
        print_line(f"The newest files are {', '.join(pulled.files.values())}{news}.")
