"""Creates, revokes, authenticates and authorises API keys."""

import hashlib
import secrets
from collections.abc import Sequence
from datetime import datetime
from ipaddress import ip_address
from uuid import UUID

from sqlalchemy import Engine

from app.core.errors import InvalidInput, unknown
from app.core.fields import Document, Name
from app.services.jobs.jobs import no_such_job
from app.services.jobs.kinds import Request
from app.services.problems import Forbidden, Unauthorized
from app.services.twins.twins import TwinId
from app.store import keys
from app.store.jobs.jobs import find_job, twin_name_of
from app.store.keys import Key, Role

HOW_TO_MAKE_ONE = "make one with `ordertwin keys create NAME --role admin`"
_WRITES = {"commit": True, "expedite": "adopt", "record": True}
"""What makes a job that `is_open_to_ask` store more than its answer."""


class KeyRequest(Document):
    name: Name
    role: Role
    twins: Sequence[TwinId] = ()
    """By default every twin."""


class KeyView(Document):
    id: str
    name: str
    role: Role
    twins: list[str] | None
    created_at: datetime
    revoked_at: datetime | None


class NewKey(KeyView):
    key: str
    """It is not stored, and cannot be shown again."""


def _digest(secret: str) -> str:
    """A secret is 192 random bits, so a slow or salted hash would add nothing."""
    return hashlib.sha256(secret.encode()).hexdigest()


def create_key(engine: Engine, request: KeyRequest) -> NewKey:
    key_id = secrets.token_hex(4)
    secret = f"otk_{key_id}_{secrets.token_hex(24)}"
    twins = sorted(set(request.twins)) or None
    with engine.begin() as db:
        key = keys.add_key(db, key_id, _digest(secret), request.name, request.role, twins)
    return NewKey(**vars(key), key=secret)


def list_keys(engine: Engine) -> list[KeyView]:
    with engine.begin() as db:
        return [KeyView(**vars(key)) for key in keys.list_keys(db)]


def revoke_key(engine: Engine, id_or_key: str) -> KeyView:
    key_id = id_or_key.removeprefix("otk_")[:8]
    with engine.begin() as db:
        key = keys.revoke_key(db, key_id)
        if key is None:
            raise unknown("key id", key_id, (key.id for key in keys.list_keys(db)))
    return KeyView(**vars(key))


def any_key_made(engine: Engine) -> bool:
    with engine.begin() as db:
        return keys.any_key_made(db)


def is_loopback(host: str) -> bool:
    """No name is looked up: whoever owns one can point it at this machine."""
    try:
        address = ip_address(host)
    except ValueError:
        return host == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def require_key_beyond_loopback(engine: Engine, host: str) -> None:
    if not is_loopback(host) and not any_key_made(engine):
        raise InvalidInput(
            f"listening on {host!r} takes an API key, or anybody who reaches the port could use the service; "
            f"{HOW_TO_MAKE_ONE}, or leave out --host"
        )


def identify(engine: Engine, secret: str | None) -> Key | None:
    """Authenticates a secret. Returns None while no key has ever been created."""
    with engine.begin() as db:
        key = keys.valid_key(db, _digest(secret)) if secret else None
        if key or not keys.any_key_made(db):
            return key
    if secret:
        raise Unauthorized("the API key is unknown or revoked; `ordertwin keys list` shows those there are")
    raise Unauthorized(f"send an API key in the header `Authorization: Bearer KEY`; {HOW_TO_MAKE_ONE}")


def has_role(key: Key, role: Role) -> bool:
    """Every key may read."""
    return role == "read" or key.role in (role, "admin")


def require_role(key: Key, role: Role) -> None:
    if not has_role(key, role):
        raise Forbidden(f"this takes a key with the role {role}, and key {key.id} has the role {key.role}")


def as_allowed(key: Key | None, request: Request) -> Request:
    """For a key that only asks, the request records no promise, and is refused if it says to write."""
    if key is None or key.role != "ask":
        return request
    for name, value in _WRITES.items():
        if name in request.model_fields_set and getattr(request, name) == value:
            raise Forbidden(f"key {key.id} has the role ask, which only asks; {name} takes the role quote")
    return request.model_copy(update={"record": False})


def require_right_to_cancel(engine: Engine, key: Key, job_id: UUID, role: Role) -> None:
    """`role` is the job's. A key without it may cancel what it has posted, and so never another's commit."""
    with engine.begin() as db:
        job = find_job(db, job_id)
    if job is None or job.key_id != key.id:
        require_role(key, role)


def require_twin_of(key: Key, twin: str | None) -> None:
    """None stands for all twins. The refusal is the same whether the twin exists or not."""
    if key.twins is not None and twin not in key.twins:
        raise Forbidden(f"key {key.id} is only for these twins: {', '.join(key.twins)}; use another key")


def require_job_of(engine: Engine, key: Key, job_id: UUID) -> None:
    """To a key, another twin's job does not exist."""
    if key.twins is not None:
        with engine.begin() as db:
            if twin_name_of(db, job_id) not in key.twins:
                raise no_such_job(job_id)
