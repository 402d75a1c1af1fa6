"""Exceptions with an HTTP status, and the RFC 9457 problem document of a response or a failed job."""

from http import HTTPStatus
from typing import Self

from pydantic import Field

from app.core.errors import InvalidInput, UnclearColumns
from app.core.fields import LONGEST_NAME, Document

_COLUMNS_LISTED = 500


class Refusal(InvalidInput):
    """Bad input whose HTTP status is not the usual 422."""

    status: int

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


class Unconfirmed(NotYet):
    """It would remove so much that it looks like a mistake."""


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


class Fault(Document):
    field: str
    """Such as `events[3].completed_at`."""
    message: str


class Problem(Document):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    """What is wrong, where, and how to mend it."""
    errors: list[Fault] = Field(default_factory=list)
    columns: list[str] = Field(default_factory=list, exclude_if=lambda columns: not columns)
    """The headers to choose from, where it is unclear which of a file's columns is which."""

    @classmethod
    def of(cls, status: int, detail: str, errors: list[Fault] | None = None) -> Self:
        printable = detail.encode(errors="backslashreplace").decode()
        return cls(title=HTTPStatus(status).phrase, status=status, detail=printable, errors=errors or [])

    @classmethod
    def refusing(cls, error: InvalidInput) -> Self:
        problem = cls.of(error.status if isinstance(error, Refusal) else 422, str(error))
        columns = error.columns[:_COLUMNS_LISTED] if isinstance(error, UnclearColumns) else []
        return problem.model_copy(update={"columns": [header[:LONGEST_NAME] for header in columns]})
