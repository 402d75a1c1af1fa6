"""Refusals, and the RFC 9457 document in which a response or a failed job carries one."""

from http import HTTPStatus
from typing import Self

from pydantic import Field

from app.process.errors import InvalidInput
from app.process.fields import Document


class Refusal(InvalidInput):
    """Bad input whose HTTP status is not the usual 422."""

    status: int


class NotFound(Refusal):
    status = 404


class NotYet(Refusal):
    """The request is sound, but something else must be done first."""

    status = 409


class TooLarge(Refusal):
    status = 413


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

    @classmethod
    def of(cls, status: int, detail: str, errors: list[Fault] | None = None) -> Self:
        printable = detail.encode(errors="backslashreplace").decode()
        return cls(title=HTTPStatus(status).phrase, status=status, detail=printable, errors=errors or [])

    @classmethod
    def refusing(cls, error: InvalidInput) -> Self:
        return cls.of(error.status if isinstance(error, Refusal) else 422, str(error))
