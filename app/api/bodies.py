"""Enforces size and JSON depth limits while a request body streams in, so that it is refused early."""

import re
from collections import deque

import numpy as np
from fastapi import Request
from fastapi.routing import APIRoute
from starlette.types import Message, Receive

from app.services.limits import limit_lists, past_limit
from app.services.problems import OverLimit, TooLarge
from app.settings import Settings

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


class Nesting:
    """Follows how deeply JSON is nested, chunk by chunk and without parsing it."""

    def __init__(self) -> None:
        self.deepest = 0
        self._depth = 0
        self._in_string = False
        self._open_escape = b""

    def feed(self, chunk: bytes) -> None:
        plain = _ESCAPE.sub(b"", self._open_escape + chunk)
        self._open_escape = b"\\" if plain.endswith(b"\\") else b""
        marks = np.frombuffer(plain.translate(None, _NOT_STRUCTURE), np.uint8)
        if len(marks):
            in_string = np.logical_xor.accumulate(marks == ord('"')) ^ self._in_string
            depths = self._depth + np.cumsum(_STEP[marks] * ~in_string)
            self._depth, self._in_string = int(depths[-1]), bool(in_string[-1])
            self.deepest = max(self.deepest, int(depths.max()))


def _is_json(request: Request) -> bool:
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    return media_type.startswith("application/") and media_type.endswith(("/json", "+json"))


async def bounded_body(settings: Settings, request: Request, route: APIRoute) -> Receive:
    """The request's stream of messages, which raises a refusal at the first chunk past a limit."""
    is_streamed = not route.body_field and "requestBody" in (route.openapi_extra or {})
    setting = "max_upload_bytes" if is_streamed else "max_body_bytes"
    nesting = Nesting() if route.body_field and _is_json(request) else None
    size = 0

    def require_at_most(size: int) -> None:
        if size > getattr(settings, setting):
            remedy = "compress or split the file" if is_streamed else "send less at once"
            raise TooLarge(past_limit(settings, setting, f"the body has at least {size:,} bytes", remedy))

    async def receive() -> Message:
        nonlocal size
        message = await request.receive()
        size += len(chunk := message.get("body", b""))
        require_at_most(size)
        if nesting:
            nesting.feed(chunk)
            if nesting.deepest > settings.max_json_depth:
                fact = f"the JSON is nested at least {nesting.deepest:,} deep"
                raise OverLimit(past_limit(settings, "max_json_depth", fact, "flatten it"))
        return message

    require_at_most(int(request.headers.get("content-length", 0)))
    return await _read_ahead(receive) if route.body_field else receive


async def _read_ahead(receive: Receive) -> Receive:
    """FastAPI turns whatever is raised while it reads a body into a 400 that names no cause."""
    messages = deque([await receive()])
    while messages[-1].get("more_body"):
        messages.append(await receive())

    async def replay() -> Message:
        return messages.popleft() if messages else await receive()

    return replay


async def bounded_lists(request: Request) -> None:
    """A dependency of every route. It runs once FastAPI has parsed the JSON, and before it validates it."""
    if (body := request.state.route.body_field) and _is_json(request) and await request.body():
        limit_lists(request.app.state.backend.settings, body.field_info.annotation, await request.json())
