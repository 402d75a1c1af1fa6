"""Receives a file, raw or multipart, onto disk and up to a limit."""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from contextlib import asynccontextmanager
from shutil import copyfileobj
from tempfile import SpooledTemporaryFile
from typing import IO, Any
from zipfile import ZipFile, ZipInfo

from fastapi import Request
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from app.core.errors import InvalidInput
from app.services.problems import TooLarge

FILE = {"type": "string", "format": "binary"}

_MOST_RELATED = 20


def file_body(example: object) -> dict[str, Any]:
    """The `openapi_extra` of a route that calls `received_file`."""
    form = {"type": "object", "properties": {"file": FILE}, "required": ["file"]}
    content = {
        "application/octet-stream": {"schema": FILE, "example": example},
        "multipart/form-data": {"schema": form},
    }
    return {"requestBody": {"required": True, "content": content}}


def is_form(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


@asynccontextmanager
async def received_file(
    request: Request, limit: int, several: bool = False
) -> AsyncIterator[tuple[IO[bytes], str | None]]:
    """The file and, if it came in a form, its name. `several` files of a form come as one zip archive."""
    if is_form(request):
        async with received_form(request, limit, _MOST_RELATED if several else 1, one_field=several) as files:
            first, *others = files.values()
            if not others:
                yield first.file, first.filename
                return
            with SpooledTemporaryFile(max_size=1 << 20) as archive:
                await run_in_threadpool(_pack, files.values(), archive)
                yield archive, None
        return
    with SpooledTemporaryFile(max_size=1 << 20) as file:
        async for chunk in _chunks(request, limit):
            file.write(chunk)
        yield file, None


def _pack(uploads: Iterable[UploadFile], file: IO[bytes]) -> None:
    with ZipFile(file, "w") as archive:
        for number, upload in enumerate(uploads, 1):
            name = re.sub(r"[/\\\0]|^\.", "_", upload.filename or f"table {number}")[:200]
            name = f"{number} {name}" if name in archive.namelist() else name
            # An entry with no date of its own, so that the same files give the same bytes.
            with archive.open(ZipInfo(name), "w", force_zip64=True) as entry:
                copyfileobj(upload.file, entry)


@asynccontextmanager
async def received_form(
    request: Request, limit: int, max_files: int, one_field: bool = False
) -> AsyncIterator[dict[str, UploadFile]]:
    """The files of a form, at least one, by the names of their fields. With `one_field` these may repeat."""
    try:
        form = await MultiPartParser(request.headers, _chunks(request, limit), max_files=max_files).parse()
    except TooLarge:
        raise
    except (MultiPartException, ValueError) as error:
        raise InvalidInput(
            f"the form cannot be read ({error}); mend it, or send the file as the body"
        ) from None
    try:
        files: dict[str, UploadFile] = {}
        for name, part in form.multi_items():
            if not isinstance(part, UploadFile):
                raise InvalidInput(f"form field {name!r} is no file; send options as query parameters")
            name = f"{name} {len(files)}" if one_field else name
            if name in files:
                raise InvalidInput(f"the form has two files as {name!r}; give each field its own name")
            files[name] = part
        if not files:
            raise InvalidInput("the form holds no file; add one, or send the file as the body")
        yield files
    finally:
        await form.close()


async def _chunks(request: Request, limit: int) -> AsyncGenerator[bytes, None]:
    refusal = TooLarge(
        f"the file is larger than {limit:,} bytes; compress it, split it, or raise ORDERTWIN_MAX_UPLOAD_BYTES"
    )
    if int(request.headers.get("content-length", 0)) > limit:
        raise refusal
    size = 0
    async for chunk in request.stream():
        size += len(chunk)
        if size > limit:
            raise refusal
        yield chunk
