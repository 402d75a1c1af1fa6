"""Make, list and revoke API keys.

Once a key has been made, every request needs one. It works whether the service runs or not.
"""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import Engine

from app.cli.output.terminal import AsJson, instant, print_json, print_table
from app.cli.servers import DataDir, settings_for
from app.runtime.database import reached_database
from app.services import keys
from app.store.keys import Role
from app.store.schema import migrate

command = typer.Typer()


@contextmanager
def _database(data_dir: Path | None) -> Iterator[Engine]:
    with reached_database(settings_for(data_dir)) as engine:
        migrate(engine)
        yield engine


@command.command()
def create(
    name: Annotated[str, typer.Argument(help="Who or what the key is for.")],
    role: Annotated[
        Role,
        typer.Option(help="All read; ask gets dates, quote also commits and analyses, ingest sends data."),
    ],
    twins: Annotated[
        list[str] | None, typer.Option("--twin", help="Binds the key to a twin; may be repeated.")
    ] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Make a key and print it, once."""
    request = keys.KeyRequest(name=name, role=role, twins=twins or ())
    with _database(data_dir) as engine:
        made = keys.create_key(engine, request)
    if as_json:
        print_json(made)
        return
    print(made.key)
    print("It cannot be shown again. Send it in the header `Authorization: Bearer KEY`.", file=sys.stderr)


@command.command("list")
def list_(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show every key's id, name, role and twins."""
    with _database(data_dir) as engine:
        found = keys.list_keys(engine)
    if as_json:
        print(json.dumps([key.model_dump(mode="json") for key in found], indent=2))
        return
    rows = (
        [k.id, k.name, k.role, ", ".join(k.twins or ["(all)"]), instant(k.created_at), instant(k.revoked_at)]
        for k in found
    )
    print_table("API keys", ["Id", "Name", "Role", "Twins", "Made", "Revoked"], rows)


@command.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `list` shows it, or the whole key.")],
    data_dir: DataDir = None,
) -> None:
    """Refuse a key from its next request on."""
    with _database(data_dir) as engine:
        print(f"Key {keys.revoke_key(engine, key_id).id} is revoked.")
