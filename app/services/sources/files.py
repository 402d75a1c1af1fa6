"""Reads the tables of a `files` source: the newest match in a folder, over SFTP or in S3, through fsspec."""

import re
import socket
from base64 import b64encode
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from hashlib import sha256
from io import StringIO
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from app.core.cancellation import Cancelled
from app.core.errors import InvalidInput
from app.core.fields import Document
from app.services.outbound import addresses_of, allowed_addresses, require_allowed, require_allowed_host
from app.services.problems import NotYet
from app.services.sources.documents import Source
from app.services.sources.tables import Budget, SourceFailed, local_path
from app.settings import Settings

_UNFINISHED = re.compile(r"^[.~]|\.(tmp|temp|part|partial|filepart|crdownload)$", re.IGNORECASE)
_PATIENCE = 30
"""Seconds for which a server may be silent."""


class SourceFile(Document):
    name: str
    size: int
    modified_at: datetime


def folder_address(settings: Settings, source: Source) -> SplitResult:
    """The parts of the source's URL, if the operator allows it. A plain path has the scheme `file`."""
    try:
        url = urlsplit(Path(source.url).as_uri() if source.url.startswith("/") else source.url)
        port = 22 if url.port is None else url.port
    except ValueError as error:
        raise InvalidInput(f"the URL cannot be read: {error}") from None
    if url.query or url.fragment or any("/" in str(pattern) for pattern in source.tables.values()):
        raise InvalidInput("the URL must end with the folder, and a table is a pattern such as orders*.csv")
    if url.scheme == "file" and not url.netloc:
        local_path(settings, unquote(url.path))
    elif url.scheme == "sftp" and url.hostname:
        require_allowed_host(settings, url.hostname, port)
        if not (source.user and (source.password or source.private_key)):
            raise InvalidInput("SFTP needs a user, and a password or a private_key")
    elif url.scheme == "s3" and url.hostname:
        require_allowed(settings, _endpoint(source))
        if bool(source.user) != bool(source.password):
            raise InvalidInput("S3 needs the key's id as user and its secret as password, or neither")
    else:
        raise InvalidInput("the URL must be a path from the root, sftp://HOST/FOLDER or s3://BUCKET/FOLDER")
    return url


@dataclass
class Folder:
    system: Any
    """An fsspec file system."""
    path: str
    settle: float
    budget: Budget
    settings: Settings | None = None
    """For a folder on this machine, whose links must not lead out of the open folders."""

    def newest(self, pattern: str) -> SourceFile:
        """Of the files whose names match. Those with the usual names of unfinished files do not count."""
        files = []
        for entry in self.system.ls(self.path, detail=True):
            name = PurePosixPath(entry["name"]).name
            if fnmatchcase(name.lower(), pattern.lower()) and not _UNFINISHED.search(name):
                is_link = entry.get("islink") or entry["type"] == "link"
                target = self.system.info(entry["name"]) if is_link else entry
                files += [_described(target)] if target["type"] == "file" else []
        if not files:
            raise NotYet(f"no file in {self.path} matches {pattern!r}")
        return max(files, key=lambda file: (file.modified_at, file.name))

    def fetch(self, file: SourceFile, folder: Path) -> Path:
        """Copies it, once it has been unchanged for long enough. Raises `NotYet` if it is being written."""
        path = f"{self.path.rstrip('/')}/{file.name}"
        if self.settings:
            local_path(self.settings, path)
        age = (datetime.now(UTC) - file.modified_at).total_seconds()
        pause = min(self.settle - age, self.settle)  # the server's clock may be ahead
        later = NotYet(f"{file.name} is still being written, so it is left for a later pull")
        if pause > min(self.budget.seconds_left() / 2, _PATIENCE):
            raise later
        self.budget.wait(pause)
        folder.mkdir()
        with self.system.open(path, "rb") as original, (folder / file.name).open("wb") as copy:
            while chunk := original.read(1 << 20):
                self.budget.take(copy.write(chunk))
        self.system.invalidate_cache()
        after = _described(self.system.info(path))
        if after != file or (folder / file.name).stat().st_size != file.size:
            raise later
        return folder / file.name


def _described(entry: dict[str, Any]) -> SourceFile:
    time = entry["mtime" if "mtime" in entry else "LastModified"]
    # S3 lists a time to the millisecond, and tells it to the second.
    at = time.replace(microsecond=0) if isinstance(time, datetime) else datetime.fromtimestamp(time, UTC)
    return SourceFile(name=PurePosixPath(entry["name"]).name, size=entry["size"], modified_at=at)


@contextmanager
def connect_folder(settings: Settings, source: Source, budget: Budget) -> Iterator[Folder]:
    """The errors of the server and of its library leave as `SourceFailed`."""
    url = folder_address(settings, source)
    path = unquote(url.path)
    try:
        import fsspec

        with ExitStack() as cleanup:
            if url.scheme == "file":
                yield Folder(fsspec.filesystem("file"), path, source.settle, budget, settings)
            elif url.scheme == "sftp":
                yield Folder(_sftp(settings, source, url, cleanup), path or ".", source.settle, budget)
            else:  # where an object appears whole or not at all
                yield Folder(_s3(settings, source), url.netloc + path, 0, budget)
    except ImportError:
        raise NotYet("the library for files is missing; install ordertwin[files]") from None
    except (InvalidInput, Cancelled):
        raise
    except Exception as error:  # paramiko, botocore and aiohttp have no base class in common
        cause = "it does not exist" if isinstance(error, FileNotFoundError) else str(error) or repr(error)
        raise SourceFailed(source.without_secrets(f"{source.url} cannot be read: {cause}")) from None


def _sftp(settings: Settings, source: Source, url: SplitResult, cleanup: ExitStack) -> Any:
    import paramiko
    from fsspec.implementations.sftp import SFTPFileSystem

    class StatedKey(paramiko.MissingHostKeyPolicy):  # type: ignore[misc]
        def missing_host_key(self, client: Any, hostname: str, key: Any) -> None:
            found = "SHA256:" + b64encode(sha256(key.asbytes()).digest()).decode().rstrip("=")
            if found != source.host_key:
                raise SourceFailed(
                    f"the server's key is {found}, which is not the source's host_key; "
                    "if its operator confirms it, store the source with that"
                )

    class CheckedSftp(SFTPFileSystem):  # type: ignore[misc]
        """fsspec's own would send the password to any server that answers."""

        def _connect(self) -> None:
            self.client = cleanup.enter_context(closing(paramiko.SSHClient()))
            self.client.set_missing_host_key_policy(StatedKey())
            self.client.connect(self.host, **self.ssh_kwargs)
            self.ftp = self.client.open_sftp()
            self.ftp.get_channel().settimeout(_PATIENCE)

    host, port, key = url.hostname or "", url.port or 22, None
    if source.private_key:
        for kind in (paramiko.Ed25519Key, paramiko.ECDSAKey, paramiko.RSAKey):
            with suppress(paramiko.SSHException, ValueError):
                key = key or kind.from_private_key(StringIO(source.private_key), source.password)
        if key is None:
            raise InvalidInput(
                "the private_key cannot be read; send its file's text, and any passphrase as password"
            )
    login = {"pkey": key} if key else {"password": source.password}
    address = min(allowed_addresses(settings, host, port), key=lambda address: ":" in address)
    link = cleanup.enter_context(socket.create_connection((address, port), _PATIENCE))
    # This machine's own keys are not the source's to use.
    own = {"allow_agent": False, "look_for_keys": False}
    return CheckedSftp(host, sock=link, username=source.user, **login, **own, skip_instance_cache=True)


def _endpoint(source: Source) -> str:
    return source.endpoint_url or f"https://s3.{source.region or 'us-east-1'}.amazonaws.com"


def _s3(settings: Settings, source: Source) -> Any:
    from aiobotocore.session import AioSession
    from s3fs import S3FileSystem

    def check(request: Any, **_: object) -> None:
        addresses_of(settings, require_allowed(settings, request.url))

    session = AioSession()
    session.register("before-send", check)  # a bucket in another region redirects
    limits = {"connect_timeout": 10, "read_timeout": _PATIENCE, "retries": {"max_attempts": 1}}
    system = S3FileSystem(
        anon=not source.user,  # or it would look for this machine's own credentials
        key=source.user,
        secret=source.password,
        endpoint_url=_endpoint(source),
        client_kwargs={"region_name": source.region or "us-east-1"},
        config_kwargs={"s3": {"addressing_style": "path"}, "proxies": {}, **limits},
        session=session,
        skip_instance_cache=True,
    )
    system.retries = 2
    return system
