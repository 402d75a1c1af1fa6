"""Decompresses gzip and zip, with a size limit against decompression bombs."""

import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedIOBase, BytesIO
from pathlib import Path, PurePosixPath
from typing import IO

from app.core.errors import InvalidInput, unknown

MAX_UNPACKED_BYTES = 2**30
ZIP = b"PK\x03\x04"

_GZIP = b"\x1f\x8b"
_MOST_LAYERS = 3
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class SeveralFiles(InvalidInput):
    """An archive holds several files, and none was named."""

    def __init__(self, message: str, archive: zipfile.ZipFile | None = None) -> None:
        super().__init__(message)
        self._archive = archive

    def files(self, limit: int) -> dict[str, bytes]:
        """Each file's content, of at most `limit` bytes in all."""
        assert self._archive is not None
        files: dict[str, bytes] = {}
        with _refusing_damage():
            for name in _names(self._archive):
                files[name] = _at_most(self._archive.open(name), limit)
                with suppress(InvalidInput):  # reading the file will say what is wrong with it
                    files[name] = unpack(files[name], limit)
                require_within(sum(map(len, files.values())), limit)
        return files


def unpack(source: Path | bytes, limit: int, member: str | None = None) -> bytes:
    """Returns a file's decompressed content, of at most `limit` bytes. `member` names a file in a zip.

    A workbook is a zip archive too; it stays packed, once its size is known to be within the limit.
    """
    content = source if isinstance(source, bytes) else _read(source)
    for _ in range(_MOST_LAYERS + 1):
        with _refusing_damage():
            if content.startswith(_GZIP):
                content = _at_most(gzip.GzipFile(fileobj=BytesIO(content)), limit)
            elif content.startswith(ZIP):
                archive = zipfile.ZipFile(BytesIO(content))
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    # zipfile never reads past the size that an entry declares.
                    require_within(sum(entry.file_size for entry in archive.infolist()), limit)
                    return content
                content = _at_most(archive.open(_choose(archive, member)), limit)
            elif content:
                return content
            else:
                raise InvalidInput("the file is empty; export it again")
    raise InvalidInput("the file is packed many times over; unpack it first")


def require_within(size: int, limit: int) -> None:
    if size > limit:
        raise InvalidInput(f"the file unpacks to more than the limit of {limit:,} bytes; split it into parts")


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"the file cannot be opened ({error.strerror}); check its path") from None


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except _DAMAGE as error:
        raise InvalidInput(f"the archive is damaged, cut off or locked ({error}); pack it again") from None


def _at_most(stream: IO[bytes] | BufferedIOBase, limit: int) -> bytes:
    content = BytesIO()
    with stream:
        while chunk := stream.read(2**20):
            content.write(chunk)
            require_within(content.tell(), limit)
    return content.getvalue()


def _names(archive: zipfile.ZipFile) -> list[str]:
    return [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")  # macOS adds `._name`
    ]


def _choose(archive: zipfile.ZipFile, member: str | None) -> str:
    names = _names(archive)
    if len(names) == 1:
        return names[0]
    if member is None:
        message = f"the archive holds {len(names)} files, {names[:10]}; name one with option sheet"
        raise SeveralFiles(message, archive)
    if member not in names:
        raise unknown("file in the archive", member, names)
    return member
