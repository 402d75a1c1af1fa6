"""A twin's link to a Tryton server. The password goes to the link's row and that server, nowhere else."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from typing import Annotated

from pydantic import ConfigDict, Field
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.erp.tryton.records import company_of
from app.erp.tryton.rpc import Session, Unavailable, connect
from app.services.backend import Backend
from app.services.encryption import Keyring
from app.services.outbound import AllowlistTransport, require_allowed
from app.services.problems import NotFound, NotYet, Refusal
from app.services.twins.twins import require_twin
from app.settings import Settings
from app.store import erp
from app.store.erp import StoredLink
from app.store.twins.twins import Twin


class ErpAway(Refusal):
    status = 502


class TrytonAddress(Document):
    url: Name
    """The server, on a host in `ORDERTWIN_ALLOWED_HOSTS`."""
    database: Name
    user: Name
    """Ordertwin works in this user's current company, and with this user's rights."""


class TrytonLogin(TrytonAddress):
    model_config = ConfigDict(
        hide_input_in_errors=True,
        json_schema_extra={
            "examples": [
                {"url": "https://erp.example.com", "database": "sales", "user": "twin", "password": "secret"}
            ]
        },
    )

    password: Annotated[Name, Field(repr=False, exclude=True, json_schema_extra={"writeOnly": True})]


class TrytonLink(TrytonAddress):
    pulled_at: datetime | None
    """The instant of the last pull."""


def put_link(backend: Backend, twin_name: str, login: TrytonLogin) -> TrytonLink:
    """The whole link is replaced, so that a stored password can never be pointed at another server."""
    password = Keyring(backend.settings).encrypt(login.password)
    with backend.engine.begin() as db:
        link = StoredLink(require_twin(db, twin_name).id, login.url, login.database, login.user, password)
    try:
        with session_on(backend.settings, link) as session:
            company_of(session)
    except ErpAway as error:
        raise InvalidInput(str(error)) from None  # more likely a slip in the request than an outage
    with backend.engine.begin() as db:
        before = erp.find_link(db, link.twin_id)
        if before and replace(before, password=link.password, pulled_at=None) == link:
            link = replace(link, pulled_at=before.pulled_at)
        erp.save_link(db, link)
    return _view(link)


def read_link(backend: Backend, twin_name: str) -> TrytonLink:
    with backend.engine.begin() as db:
        return _view(require_link(db, require_twin(db, twin_name), NotFound))


def delete_link(backend: Backend, twin_name: str) -> TrytonLink:
    with backend.engine.begin() as db:
        link = require_link(db, require_twin(db, twin_name), NotFound)
        erp.drop_link(db, link.twin_id)
    return _view(link)


def require_link(db: Connection, twin: Twin, refusal: type[Refusal] = NotYet) -> StoredLink:
    if link := erp.find_link(db, twin.id):
        return link
    raise refusal(
        f"twin {twin.name!r} has no link to Tryton; send one with PUT /v1/twins/{twin.name}/erp/tryton"
    )


@contextmanager
def session_on(settings: Settings, link: StoredLink) -> Iterator[Session]:
    address = require_allowed(settings, link.url)
    if address.query or address.fragment:
        raise InvalidInput("the URL must end with the host or a path, and hold no ? or #")
    password = Keyring(settings).decrypt(link.password, "the Tryton password")
    try:
        with connect(
            str(address), link.database, link.login, password, AllowlistTransport(settings)
        ) as session:
            yield session
    except Unavailable as error:
        raise ErpAway(str(error)) from None


def _view(link: StoredLink) -> TrytonLink:
    return TrytonLink(url=link.url, database=link.database, user=link.login, pulled_at=link.pulled_at)
