"""See how ERP passwords and webhook secrets are stored, and rotate the key that encrypts them.

It works whether the service runs or not.
"""

import typer

from app.cli.output.terminal import AsJson, print_json, print_table, print_warnings
from app.cli.servers import DataDir, settings_for
from app.runtime.database import reached_database
from app.services.encryption import add_key, encrypt_stored_secrets, secrets_status
from app.store.schema import require_migrated

command = typer.Typer()


@command.command()
def status(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show which secrets are encrypted, unencrypted, or unreadable for want of their key."""
    settings = settings_for(data_dir)
    with reached_database(settings) as engine:
        require_migrated(engine)
        found = secrets_status(settings, engine)
    if as_json:
        print_json(found)
        return
    states = found.model_dump(exclude={"warnings"})
    print_table("Secrets", ["Secret", "State"], ([s, state] for state in states for s in states[state]))
    print_warnings(found.warnings)


@command.command()
def rotate(data_dir: DataDir = None) -> None:
    """Add a new key to the key file, and encrypt every secret with it."""
    settings = settings_for(data_dir)
    with reached_database(settings) as engine:
        require_migrated(engine)
        file = add_key(settings)
        found = encrypt_stored_secrets(settings, engine)
    print(
        f"{len(found.encrypted):,} secrets are encrypted with the new key, the first line of {file}. "
        "Save a copy of that file. Its other lines are needed only for older backups."
    )
    print_warnings(found.warnings)
