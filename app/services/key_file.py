"""Writes the file of the keys that encrypt stored secrets. It needs no database."""

import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from tempfile import NamedTemporaryFile

from app.settings import Settings


def ensure_key_file(settings: Settings) -> None:
    """Only for the embedded Postgres: another may serve machines that would not have the file."""
    is_ours = not (settings.database_url or settings.secret_key or settings.secret_key_file)
    if is_ours and settings.key_file and not settings.key_file.exists():
        write_new_key(settings.key_file, older=())


def write_new_key(file: Path, older: Sequence[str]) -> None:
    """Whole and on the disk before anything is encrypted with it, and readable by its owner alone."""
    with NamedTemporaryFile("w", dir=file.parent, prefix=f".{file.name}.", delete=False) as draft:
        draft.writelines(f"{key}\n" for key in (secrets.token_hex(32), *older))
        draft.flush()
        if older:  # the service must still be able to read it after root has rotated it
            before = file.stat()
            os.fchown(draft.fileno(), before.st_uid, before.st_gid)
            os.fchmod(draft.fileno(), before.st_mode)
        os.fsync(draft.fileno())
    Path(draft.name).replace(file)
    folder = os.open(file.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
