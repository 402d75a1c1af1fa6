"""Middleware that assigns a request id, writes the access log and records latency."""

import logging
import re
from dataclasses import dataclass
from time import perf_counter
from uuid import uuid4

from prometheus_client import Histogram
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.errors import problem_response
from app.core.logs import logging_with
from app.services.problems import Problem

_log = logging.getLogger(__name__)
_PLAIN_ID = re.compile(r"[\w.:-]{1,100}", re.ASCII)
_CLIENT_LEFT = 499


def latency_histogram() -> Histogram:
    return Histogram(
        "ordertwin_request_seconds",
        "Time to answer a request, with any wait for its job.",
        ["method", "route", "status"],
        buckets=(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60),
        registry=None,
    )


@dataclass
class RequestLog:
    app: ASGIApp
    latency: Histogram

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        offered = Headers(scope=scope).get("x-request-id", "")
        request_id = offered if _PLAIN_ID.fullmatch(offered) else uuid4().hex
        began, start = perf_counter(), None

        async def stamped(message: Message) -> None:
            nonlocal start
            if message["type"] == "http.response.start":
                start, headers = message, MutableHeaders(scope=message)
                headers["X-Request-ID"] = request_id
                headers.setdefault("X-Content-Type-Options", "nosniff")
            await send(message)

        with logging_with(request_id=request_id):
            try:
                await self.app(scope, receive, stamped)
            except ClientDisconnect:
                pass
            except Exception:
                _log.exception("The request failed.")
                if start is None:
                    detail = (
                        f"Ordertwin is at fault; the API's log has the details under request {request_id}"
                    )
                    await problem_response(Problem.of(500, detail))(scope, receive, stamped)
            self._note(scope, start, perf_counter() - began)
        return None

    def _note(self, scope: Scope, start: Message | None, seconds: float) -> None:
        status = start["status"] if start else _CLIENT_LEFT
        route, key = scope["state"].get("route"), scope["state"].get("key")
        # Only what the service itself declares becomes a label, so that no caller can add series.
        labels = (scope["method"], route.path) if route else ("other", "other")
        self.latency.labels(*labels, status).observe(seconds)
        location = Headers(raw=start["headers"]).get("location", "") if start else ""
        fields = {"status": status, "seconds": round(seconds, 4), "key_id": key and key.id}
        with logging_with(**fields, job_id=location.partition("/v1/jobs/")[2] or None):
            is_probe = status == 200 and scope["path"].startswith(("/health/", "/metrics"))
            _log.log(logging.DEBUG if is_probe else logging.INFO, "%s %s", scope["method"], scope["path"])
