"""Middleware that checks authorisation, the rate limit and body size before a route runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fastapi import Request
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api.access import admit, need_of
from app.api.bodies import bounded_body
from app.api.errors import DATABASE_PROBLEM, problem_response, refusal_response
from app.api.loopback import why_not_local
from app.api.rate_limit import RateLimiter
from app.core.errors import InvalidInput
from app.services.backend import Backend
from app.store.database import DATABASE_AWAY


@dataclass
class RequestGuard:
    app: ASGIApp
    backend: Backend
    routes: Sequence[APIRoute]
    """In the order in which the application tries them."""
    rate_limiter: RateLimiter

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close"})  # no route takes one, and none is guarded
        answer = self.app
        if scope["type"] == "http":
            try:
                receive = await self._admit(Request(scope, receive))
            except InvalidInput as error:
                answer = refusal_response(error)
            except DATABASE_AWAY:
                answer = problem_response(DATABASE_PROBLEM)
        return await answer(scope, receive, send)

    async def _admit(self, request: Request) -> Receive:
        route, path = self._match(request.scope)
        request.state.route, request.state.key = route, None
        # Probes stay off the thread pool, so that they are answered however busy it is.
        if need_of(route, request.method).role != "nothing" or why_not_local(request):
            request.state.key = await run_in_threadpool(admit, self.backend.engine, request, route, path)
        if request.state.key:
            self.rate_limiter.count(request.state.key.id)
        if "\0" in request.scope["path"] or b"%00" in request.scope["query_string"]:
            raise InvalidInput("the address cannot hold a NUL character")
        return await bounded_body(self.backend.settings, request, route) if route else request.receive

    def _match(self, scope: Scope) -> tuple[APIRoute | None, dict[str, Any]]:
        for route in self.routes:
            match, found = route.matches(scope)
            if match is Match.FULL:
                return route, found["path_params"]
        return None, {}
