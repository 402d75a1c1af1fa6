"""Receives a file, raw or multipart, onto disk and up to a limit."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from fastapi import Request
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from app.process.errors import InvalidInput
from app.services.problems import TooLarge

_FILE = {"type": "string", "format": "binary"}


def file_body(example: object) -> dict[str, Any]:
    """The `openapi_extra` of a route that calls `received_file`."""
    form = {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}
    content = {
        "application/octet-stream": {"schema": _FILE, "example": example},
        "multipart/form-data": {"schema": form},
    }
    return {"requestBody": {"required": True, "content": content}}


@asynccontextmanager
async def received_file(request: Request, limit: int) -> AsyncIterator[tuple[IO[bytes], str | None]]:
    """The file and, if it came in a form, its name."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        with SpooledTemporaryFile(max_size=1 << 20) as file:
            async for chunk in _chunks(request, limit):
                file.write(chunk)
            yield file, None
        return
    try:
        form = await MultiPartParser(request.headers, _chunks(request, limit), max_files=1).parse()
    except (MultiPartException, ValueError) as error:
        if isinstance(error, TooLarge):
            raise
        raise InvalidInput(
            f"the form cannot be read ({error}); send one file, or the file as the body"
        ) from None
    try:
        parts = form.multi_items()
        for name, part in parts:
            if not isinstance(part, UploadFile):
                raise InvalidInput(f"form field {name!r} is no file; send options as query parameters")
        if not parts or not isinstance(upload := parts[0][1], UploadFile):
            raise InvalidInput("the form holds no file; add one, or send the file as the body")
        yield upload.file, upload.filename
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
