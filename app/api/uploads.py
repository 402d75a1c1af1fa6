"""Receives a file, raw or multipart, onto disk and up to a limit."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from fastapi import Request
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from app.core.errors import InvalidInput
from app.services.problems import TooLarge

FILE = {"type": "string", "format": "binary"}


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
async def received_file(request: Request, limit: int) -> AsyncIterator[tuple[IO[bytes], str | None]]:
    """The file and, if it came in a form, its name."""
    if is_form(request):
        async with received_form(request, limit, max_files=1) as files:
            (upload,) = files.values()
            yield upload.file, upload.filename
        return
    with SpooledTemporaryFile(max_size=1 << 20) as file:
        async for chunk in _chunks(request, limit):
            file.write(chunk)
        yield file, None


@asynccontextmanager
async def received_form(request: Request, limit: int, max_files: int) -> AsyncIterator[dict[str, UploadFile]]:
    """The files of a form, at least one, by the names of their fields."""
    try:
        form = await MultiPartParser(request.headers, _chunks(request, limit), max_files=max_files).parse()
    except TooLarge:
        raise
    except (MultiPartException, ValueError) as error:
        raise InvalidInput(
            f"the form cannot be read ({error}); mend it, or send the file as the body"
        ) from None
    try:
        files = {}
        for name, part in form.multi_items():
            if not isinstance(part, UploadFile):
                raise InvalidInput(f"form field {name!r} is no file; send options as query parameters")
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
