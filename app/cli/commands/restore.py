"""Read a backup into an empty database or a new data folder.

To move embedded data to an external Postgres, restore with ORDERTWIN_DATABASE_URL set.
"""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.output.terminal import instant
from app.cli.servers import DataDir, settings_for
from app.runtime.database import reached_database
from app.store.backups import restore_backup


def command(
    file: Annotated[Path, typer.Argument(help="What `ordertwin backup` wrote.")], data_dir: DataDir = None
) -> None:
    with file.open("rb") as backup, reached_database(settings_for(data_dir)) as engine:
        manifest = restore_backup(engine, backup)
    twins, events = (manifest.tables[name].rows for name in ("twins", "events"))
    print(f"Restored {twins:,} twins and {events:,} events, as of {instant(manifest.created_at)}.")
