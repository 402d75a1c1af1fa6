"""Import an order table or an event log into a twin of the running service, or show how it would be read."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.flags import with_flags
from app.cli.output.imports import print_imported
from app.cli.output.terminal import AsJson, print_json
from app.cli.servers import DataDir, connected_backend
from app.core.errors import InvalidInput
from app.core.fields import TimeZone
from app.formats import ReadOptions
from app.services.history.imports import Imported, dry_run, read_for, store_reading
from app.services.history.modes import ModeOptions
from app.services.twins.twins import require_twin


class Options(ModeOptions, ReadOptions):
    log: Annotated[Path, typer.Argument()]
    """An order table or an event log: CSV, Excel, Parquet, JSON, XES or OCEL, plain or packed."""
    related: tuple[Path, ...] = ()
    """Tables to join to it, such as the orders' lines, customers and products."""
    twin: str | None = None
    """The twin that gets the events."""
    dry_run: bool = False
    """Read the whole file and say how it was understood, but store nothing. It needs a server only to count
    what another mode than `add` would change in a --twin."""
    timezone: TimeZone | None = None
    """For times that name no zone. By default the twin's, or else UTC."""


@with_flags
def command(options: Options, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    if options.dry_run and (options.twin is None or options.mode == "add"):
        result = dry_run(options.log, options, timezone=options.timezone or "UTC", related=options.related)
    else:
        result = _store(options, data_dir)
    print_json(result) if as_json else print_imported(result)


def _store(options: Options, data_dir: Path | None) -> Imported:
    if options.twin is None:
        raise InvalidInput("name the twin with --twin, or ask for a --dry-run")
    with connected_backend(data_dir) as backend, backend.engine.begin() as db:
        twin = require_twin(db, options.twin)
        reading = read_for(
            db,
            twin,
            options.log,
            options,
            dry_run=options.dry_run,
            timezone=options.timezone or twin.timezone,
            related=options.related,
        )
        return store_reading(db, twin, reading, options, dry_run=options.dry_run)
