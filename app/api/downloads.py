"""File download responses."""

from typing import Any

from fastapi import Response


def file_of(*media_types: str) -> dict[int | str, dict[str, Any]]:
    """The `responses` of a route that returns a file."""
    return {200: {"content": {name: {"schema": {"format": "binary"}} for name in media_types}}}


def download(content: bytes, name: str, media_type: str) -> Response:
    return Response(content, 200, {"Content-Disposition": f'attachment; filename="{name}"'}, media_type)
