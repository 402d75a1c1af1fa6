"""A JSON-RPC client for a Tryton server."""

import json
import ssl
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import islice
from typing import Any
from urllib.parse import quote

import httpx

from app.core.errors import InvalidInput

Record = dict[str, Any]

_TIMEOUT = httpx.Timeout(120, connect=10)
_IDS_A_CALL = 200
_DATE_WARNINGS = (".invoice_date_future", ".effective_date_future", ".invoice_payment_term")
"""A simulation's dates are rarely today's, so these are confirmed as a user would. Others are refusals."""
_STATUS_HINTS = {
    401: "it refused the user or the password",
    403: "the user may not do that",
    404: "it has no such database",
    405: "the address is not that of Tryton 8.2",
    429: "it has seen too many failed logins; wait a few minutes",
}


class Unavailable(InvalidInput):
    """Tryton gave no usable answer. The request may or may not have been carried out."""


class Declined(InvalidInput):
    """Tryton said no, for a reason that it would show to a user, and changed nothing."""


@contextmanager
def connect(
    url: str, database: str, user: str, password: str, transport: httpx.BaseTransport | None = None
) -> Iterator["Session"]:
    """Logs in to a Tryton database, and yields the session."""
    # No proxy from the environment and no redirect, so that only the host in `url` is ever called.
    transport = transport or httpx.HTTPTransport(verify=ssl.create_default_context())
    with httpx.Client(timeout=_TIMEOUT, follow_redirects=False, trust_env=False, transport=transport) as http:
        session = Session(http, f"{url.rstrip('/')}/{quote(database, safe='')}/rpc/", user, password)
        session.log_in()
        yield session


class Session:
    def __init__(self, http: httpx.Client, url: str, user: str, password: str) -> None:
        self._http, self._url, self._user, self._password = http, url, user, password
        self._headers: dict[str, str] = {}
        self.context: Record = {}

    def log_in(self) -> None:
        self._headers = {}
        answer = self._result(self._post("common.db.login", [self._user, {"password": self._password}]))
        if not isinstance(answer, list) or len(answer) < 2:
            raise Unavailable(f"{self._url} does not answer a login as Tryton does; check the address")
        self.user_id, token = answer[:2]
        secret = b64encode(f"{self._user}:{self.user_id}:{token}".encode()).decode()
        self._headers = {"Authorization": f"Session {secret}"}
        self.context = self.context | self.call("res.user", "get_preferences", True)

    def with_context(self, **values: Any) -> "Session":
        """The same login, with more in the context of each call."""
        other = copy(self)
        other.context = self.context | values
        return other

    def call(self, model: str, method: str, *arguments: Any) -> Any:
        return self._call(f"model.{model}.{method}", [*arguments, self.context])

    def search(self, model: str, domain: list[Any], *fields: str, limit: int | None = None) -> list[Record]:
        """In the order of their creation."""
        found: list[Record] = self.call(
            model, "search_read", domain, 0, limit, [("id", "ASC")], ["id", *fields]
        )
        return found

    def search_among(
        self, model: str, field: str, values: Iterable[Any], domain: list[Any], *fields: str
    ) -> Iterator[Record]:
        """For more values than one request may hold."""
        remaining = iter(dict.fromkeys(values))
        while some := list(islice(remaining, _IDS_A_CALL)):
            yield from self.search(model, [(field, "in", some), *domain], *fields)

    def create(self, model: str, **values: Any) -> int:
        return int(self.call(model, "create", [values])[0])

    def wizard(self, name: str, on: tuple[str, int] | None, steps: Mapping[str, Record]) -> None:
        """Goes to each state in turn, with those forms filled in."""
        active = {"active_model": on[0], "active_id": on[1], "active_ids": [on[1]]} if on else {}
        context = self.context | active
        session, _, _ = self._call(f"wizard.{name}.create", [context])
        for state, forms in steps.items():
            self._call(f"wizard.{name}.execute", [session, forms, state, context])
        self._call(f"wizard.{name}.delete", [session, context])

    def _call(self, method: str, parameters: list[Any]) -> Any:
        confirmed: set[str] = set()
        while True:
            response = self._post(method, parameters)
            if response.status_code == 401 and method != "model.res.user.get_preferences":
                self.log_in()  # the session has run out, and the call was not carried out
                response = self._post(method, parameters)
            match self._body(response).get("error"):
                case ["UserWarning", [str(name), *_]] if (
                    name.endswith(_DATE_WARNINGS) and name not in confirmed
                ):
                    confirmed.add(name)
                    self.call("res.user.warning", "skip", name, False)
                case _:
                    return self._result(response)

    def _post(self, method: str, parameters: list[Any]) -> httpx.Response:
        request = json.dumps({"id": 0, "method": method, "params": parameters}, default=_encoded)
        headers = self._headers | {"Content-Type": "application/json"}
        try:
            return self._http.post(self._url, content=request, headers=headers)
        except httpx.HTTPError as error:
            raise Unavailable(f"Tryton at {self._url} does not answer ({type(error).__name__})") from None

    def _body(self, response: httpx.Response) -> Record:
        if response.is_redirect:
            raise Unavailable(
                f"{self._url} redirects, and redirects are not followed; give the final address"
            )
        if (status := response.status_code) != 200:
            hint = _STATUS_HINTS.get(status, "see its log")
            raise Unavailable(f"Tryton at {self._url} answered with status {status}: {hint}")
        try:
            body = response.json(object_hook=_decoded)
        except (ValueError, ArithmeticError, KeyError, TypeError):
            body = None
        if not isinstance(body, dict) or not body.keys() & {"result", "error"}:
            raise Unavailable(f"{self._url} does not answer as Tryton does; check the address")
        return body

    def _result(self, response: httpx.Response) -> Any:
        body = self._body(response)
        match body.get("error"):
            case None:
                return body.get("result")
            case ["UserError", [message, description, *_]] | ["UserWarning", [_, message, description]]:
                raise Declined(self._without_password(f"{message} {description or ''}".strip()))
            case [message, *_] | message:
                raise Unavailable(f"Tryton failed: {self._without_password(str(message))[:500]}")

    def _without_password(self, text: str) -> str:
        """A server may quote the request in its complaint, as it is or escaped."""
        for spelling in (self._password, json.dumps(self._password)[1:-1], repr(self._password)[1:-1]):
            text = text.replace(spelling, "***")
        return text.replace("\0", "")


_CLOCK_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def _encoded(value: object) -> Record:
    if isinstance(value, Decimal):
        return {"__class__": "Decimal", "decimal": str(value)}
    if isinstance(value, datetime):
        return {"__class__": "datetime"} | {
            name: getattr(value.astimezone(UTC), name) for name in _CLOCK_FIELDS
        }
    if isinstance(value, date):
        return {"__class__": "date", "year": value.year, "month": value.month, "day": value.day}
    raise TypeError(f"Tryton takes no {type(value).__name__}")


def _decoded(value: Record) -> Any:
    match value.get("__class__"):
        case "Decimal":
            return Decimal(value["decimal"])
        case "datetime":
            return datetime(**{name: value[name] for name in _CLOCK_FIELDS}, tzinfo=UTC)
        case "date":
            return date(value["year"], value["month"], value["day"])
    return value
