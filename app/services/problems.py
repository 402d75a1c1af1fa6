"""Exceptions with an HTTP status, and the RFC 9457 problem document of a response or a failed job."""

from http import HTTPStatus
from typing import Literal, Self

from pydantic import Field

from app.core.errors import InvalidInput, UnclearColumns
from app.core.fields import LONGEST_NAME, Document

_COLUMNS_LISTED = 500

ProblemName = Literal[
    "invalid-input",
    "unclear-columns",
    "over-limit",
    "unauthorized",
    "forbidden",
    "not-found",
    "method-not-allowed",
    "conflict",
    "no-model",
    "no-history",
    "unconfirmed-removals",
    "secret-unreadable",
    "cursor-expired",
    "outdated",
    "too-large",
    "rate-limited",
    "queue-full",
    "internal",
    "worker-stopped",
    "upstream-failed",
    "unavailable",
    "no-worker",
]
"""Clients branch on these, so none is ever renamed. docs/reference/api.md explains each."""

_TYPE_PREFIX = "urn:ordertwin:problem:"
_NAME_OF_STATUS: dict[int, ProblemName] = {
    401: "unauthorized",
    403: "forbidden",
    404: "not-found",
    405: "method-not-allowed",
    409: "conflict",
    410: "cursor-expired",
    412: "outdated",
    413: "too-large",
    429: "rate-limited",
    500: "internal",
    502: "upstream-failed",
    503: "unavailable",
}


class Refusal(InvalidInput):
    """Bad input that a client can tell from other bad input, by its HTTP status or its type."""

    status: int
    problem: ProblemName | None = None
    """By default the usual one for the status."""

    @property
    def headers(self) -> dict[str, str]:
        return {}


class Unauthorized(Refusal):
    status = 401

    @property
    def headers(self) -> dict[str, str]:
        return {"WWW-Authenticate": "Bearer"}


class Forbidden(Refusal):
    status = 403


class NotFound(Refusal):
    status = 404


class NotYet(Refusal):
    """The request is sound, but something else must be done first."""

    status = 409


class NoModel(NotYet):
    problem = "no-model"


class NoHistory(NotYet):
    problem = "no-history"


class Unconfirmed(NotYet):
    """It would remove so much that it looks like a mistake."""

    problem = "unconfirmed-removals"


class OverLimit(Refusal):
    """It asks for more than the operator allows."""

    status, problem = 422, "over-limit"


class CursorExpired(Refusal):
    """A feed no longer has what follows the cursor."""

    status = 410


class Outdated(Refusal):
    """Somebody else has changed what the request was to replace."""

    status = 412


class TooLarge(Refusal):
    status = 413


class TooMany(Refusal):
    status = 429

    def __init__(self, detail: str, retry_after: int = 5) -> None:
        super().__init__(detail)
        self.retry_after = retry_after

    @property
    def headers(self) -> dict[str, str]:
        return {"Retry-After": str(self.retry_after)}


class QueueFull(TooMany):
    problem = "queue-full"


class Fault(Document):
    field: str
    """Such as `events[3].completed_at`."""
    message: str


class Problem(Document):
    type: str = "about:blank"
    """Stable, such as `urn:ordertwin:problem:no-model`. Treat one that you do not know by its `status`, as
    also `about:blank`, which an earlier release stored."""
    title: str
    status: int
    detail: str
    """What is wrong, where, and how to mend it."""
    errors: list[Fault] = Field(default_factory=list)
    columns: list[str] = Field(default_factory=list, exclude_if=lambda columns: not columns)
    """The headers to choose from, where it is unclear which of a file's columns is which."""

    @classmethod
    def of(
        cls, status: int, detail: str, errors: list[Fault] | None = None, name: ProblemName | None = None
    ) -> Self:
        printable = detail.encode(errors="backslashreplace").decode()
        kind = _TYPE_PREFIX + (name or _NAME_OF_STATUS.get(status, "invalid-input"))
        return cls(
            type=kind, title=HTTPStatus(status).phrase, status=status, detail=printable, errors=errors or []
        )

    @classmethod
    def refusing(cls, error: InvalidInput) -> Self:
        if isinstance(error, Refusal):
            return cls.of(error.status, str(error), name=error.problem)
        if not isinstance(error, UnclearColumns):
            return cls.of(422, str(error))
        columns = [header[:LONGEST_NAME] for header in error.columns[:_COLUMNS_LISTED]]
        return cls.of(422, str(error), name="unclear-columns").model_copy(update={"columns": columns})
