"""Manages the persistent data folder and the temporary run folder.

Sockets lie in the run folder, under the system's temporary folder, because a socket's path may have only
about 100 bytes. The link `run` in the data folder leads there.
"""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from app.core.errors import InvalidInput
from app.settings import Settings

_PREFIX = "ordertwin-"
_LONGEST_PARENT = 50


@contextmanager
def sole_use_of(data_dir: Path) -> Iterator[None]:
    """Holds the data folder's exclusive lock."""
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (data_dir / "lock").open("a")
    except OSError as error:
        raise InvalidInput(
            f"cannot write to {data_dir} ({error.strerror}); choose another --data-dir"
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InvalidInput(
                f"another Ordertwin is serving from {data_dir}; stop it, or choose another --data-dir"
            ) from None
        yield


@contextmanager
def run_folder(data_dir: Path) -> Iterator[Path]:
    _remove_run_folder(data_dir)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=_temporary_parent()))
    held = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(held, fcntl.LOCK_SH)  # systemd-tmpfiles leaves a locked folder alone
        (data_dir / "run").symlink_to(folder)
        yield folder
    finally:
        os.close(held)
        _remove_run_folder(data_dir)


def _temporary_parent() -> Path:
    parent = Path(tempfile.gettempdir()).resolve()
    is_plain = len(bytes(parent)) <= _LONGEST_PARENT and quote(str(parent)) == str(parent)
    # Under root, Postgres runs as another user, who must be able to get there.
    is_open = os.geteuid() != 0 or all(step.stat().st_mode & 0o001 for step in (parent, *parent.parents))
    return parent if is_plain and is_open else Path("/tmp")


def _our_run_folder(data_dir: Path) -> Path | None:
    """After a reboot somebody else may have made a folder of the same name."""
    try:
        folder = (data_dir / "run").readlink()
        is_ours = folder.name.startswith(_PREFIX) and folder.lstat().st_uid == os.geteuid()
    except OSError:
        return None
    return folder if is_ours else None


def _remove_run_folder(data_dir: Path) -> None:
    if folder := _our_run_folder(data_dir):
        shutil.rmtree(folder, ignore_errors=True)
    if (data_dir / "run").is_symlink():
        (data_dir / "run").unlink()


def with_embedded_servers(settings: Settings, run: Path) -> Settings:
    """Fills in each address that the operator did not set, and the embedded Postgres's key file."""
    database_url = settings.database_url or f"postgresql://ordertwin@/postgres?host={run}/postgres&port=5432"
    redis_url = settings.redis_url or f"unix://{run}/valkey/socket"
    found = {"database_url": database_url, "redis_url": redis_url, "secret_key_file": settings.key_file}
    return settings.model_copy(update=found)


def locate_servers(settings: Settings) -> Settings:
    """The servers that were set, or else those of the `ordertwin serve` that runs on the data folder."""
    if settings.database_url and settings.redis_url:
        return settings
    if run := _our_run_folder(settings.data_dir):
        return with_embedded_servers(settings, run)
    raise InvalidInput(
        "set ORDERTWIN_DATABASE_URL and ORDERTWIN_REDIS_URL, "
        f"or first start `ordertwin serve` on the data folder {settings.data_dir}"
    )
