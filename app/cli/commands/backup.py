"""Write all twins, jobs and keys to one file, whether the service runs or not."""

import os
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Annotated

import typer

from app.cli.output.terminal import print_warnings
from app.cli.servers import DataDir, settings_for
from app.core.errors import InvalidInput
from app.runtime.database import reached_database
from app.services.encryption import backup_warnings
from app.store.backups import write_backup


def command(
    file: Annotated[Path, typer.Argument(help="The backup to write, a zip archive.")],
    data_dir: DataDir = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    settings = settings_for(data_dir)
    if file.exists() and not (overwrite and file.is_file()):
        raise InvalidInput(f"{file} exists; choose another name, or replace a file with --overwrite")
    if not (settings.database_url or (settings.data_dir / "postgres").exists()):
        raise InvalidInput(f"{settings.data_dir} holds no data; set --data-dir or ORDERTWIN_DATABASE_URL")
    # Under another name until it is whole, and readable by its owner alone.
    with NamedTemporaryFile(dir=file.parent, prefix=f".{file.name}.", delete=False) as draft:
        try:
            with reached_database(settings) as engine:
                manifest = write_backup(engine, draft)
                warnings = backup_warnings(settings, engine)
            draft.flush()
            os.fsync(draft.fileno())
            Path(draft.name).replace(file)
        finally:
            Path(draft.name).unlink(missing_ok=True)
    twins, events = (manifest.tables[name].rows for name in ("twins", "events"))
    print(f"Wrote {twins:,} twins and {events:,} events to {file}.")
    print_warnings(warnings)
