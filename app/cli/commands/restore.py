"""Read a backup into an empty database or a new data folder.

To move embedded data to an external Postgres, restore with ORDERTWIN_DATABASE_URL set.
"""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.output.terminal import instant, print_warnings
from app.cli.servers import DataDir, settings_for
from app.runtime.database import reached_database
from app.services.encryption import Keyring, encrypt_stored_secrets
from app.store.backups import restore_backup


def command(
    file: Annotated[Path, typer.Argument(help="What `ordertwin backup` wrote.")], data_dir: DataDir = None
) -> None:
    settings = settings_for(data_dir)
    with file.open("rb") as backup, reached_database(settings) as engine:
        Keyring(settings)  # a key file that cannot be read must not fail the command halfway
        manifest = restore_backup(engine, backup)
        warnings = encrypt_stored_secrets(settings, engine).warnings
    twins, events = (manifest.tables[name].rows for name in ("twins", "events"))
    print(f"Restored {twins:,} twins and {events:,} events, as of {instant(manifest.created_at)}.")
    print_warnings(warnings)
