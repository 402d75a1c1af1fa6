"""Erases a twin, an order, or the name of a customer or an agent."""

from collections.abc import Iterator
from contextlib import contextmanager
from secrets import token_hex
from typing import Self

from pydantic import ConfigDict, ValidationError, model_validator
from sqlalchemy import Connection

import app.services.catalog  # noqa: F401  (`schema_words` needs every kind of job's documents)
from app.analysis.prediction.digest import with_digest_renewed
from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.services.backend import Backend
from app.services.erasure.redaction import Redaction, Role
from app.services.history.newest_data import find_newest_data
from app.services.orders.lookup import no_such_order
from app.services.problems import NotYet
from app.services.twins.twins import TwinView, read_twin, require_twin
from app.store import erasure
from app.store.twins import models
from app.store.twins.twins import Twin


class ErasureRequest(Document):
    model_config = ConfigDict(json_schema_extra={"examples": [{"customer": "Jane Doe"}]})

    customer: Name | None = None
    """The name or number, exactly as the twin has it."""
    agent: Name | None = None
    """The id or name, exactly as the twin has it."""

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.customer is None) == (self.agent is None):
            raise ValueError("give either customer or agent")
        return self


class Erased(Document):
    rows: int
    """Stored rows that were deleted or rewritten. Zero means that the twin did not hold the name."""
    alias: str
    """What stands in the name's place. It is random, and nothing links it to the name."""
    warnings: tuple[str, ...] = ()


def delete_twin(backend: Backend, twin_name: str) -> TwinView:
    view = read_twin(backend, twin_name)
    with backend.engine.begin() as db:
        erasure.delete_twin(db, erasure.lock_for_erasure(db, require_twin(db, twin_name).id).id)
    return view


@contextmanager
def _erasing(backend: Backend, twin_name: str) -> Iterator[tuple[Connection, Twin]]:
    """Jobs that are under way start again afterwards, on what is left."""
    with backend.engine.begin() as db:
        twin = erasure.lock_for_erasure(db, require_twin(db, twin_name).id)
        if erasure.has_pending_upload(db, twin.id):
            raise NotYet("a file that may hold the name is being imported; wait for that job, or cancel it")
        waiting = erasure.restart_jobs(db, twin.id)
        yield db, twin
    for job_id, queue in waiting:
        backend.wake_worker(job_id, queue)


def _other_names(db: Connection, twin: Twin, role: Role, name: str) -> set[str]:
    """The names of other things that are or contain this one."""
    found = {
        kind: erasure.names_containing(db, twin.id, kind, name) for kind in ("customer", "agent", "activity")
    }
    orders = erasure.names_containing(db, twin.id, "order", name)
    found["order"] = orders if role == "order" else orders & {name}  # an id may be made from a person's name
    version = models.newest_version(db, twin.id)
    if version and (document := models.model_document(db, twin.id, version.version)):
        model = Model.model_validate_json(document)
        found["activity"] |= {*model.node, *(task.name for task in model.tasks if task.name)}
        if version.origin == "put":  # discovery makes agents' names from others
            found["agent"] |= {agent.id for agent in model.agents if agent.name != name}
    found[role].discard(name)
    return {other for names in found.values() for other in names if name in other}


def _new_alias() -> str:
    return f"erased-{token_hex(6)}"


def erase_name(backend: Backend, twin_name: str, request: ErasureRequest) -> Erased:
    """One alias takes the name's place everywhere, so that history, models and plans still fit together."""
    role: Role = "customer" if request.customer else "agent"
    name, alias = request.customer or request.agent or "", _new_alias()
    with _erasing(backend, twin_name) as (db, twin):
        others = _other_names(db, twin, role, name)
        redaction = Redaction(role, name, alias, keep=others)

        def rewritten(table: str, column: str, text: str) -> str:
            redacted = redaction.text(column, text)
            if (table, column) == ("models", "document") and redacted != text:
                return _renamed_model(text, redacted)
            return redacted

        rows = erasure.rename(db, twin.id, role, name, alias) + erasure.rewrite_texts(
            db, twin.id, name, rewritten
        )
        if twin.stray_order_id:
            find_newest_data(db, twin)
    warnings = []
    if not redaction.is_distinctive:
        warnings.append(
            f"The name could mean other things too, so it was replaced only where it names the {role}."
        )
    elif others:
        warnings.append(f"{len(others):,} other names contain it, such as {min(others)!r}; they stay.")
    return Erased(rows=rows, alias=alias, warnings=tuple(warnings))


def _renamed_model(before: str, document: str) -> str:
    """The alias is no edit, so the model's predictor stays in use."""
    try:
        model = Model.model_validate_json(document)
    except ValidationError as error:
        raise InvalidInput(
            f"nothing was erased, since a model would break without the name ({error.errors()[0]['msg']})"
        ) from None
    renewed = with_digest_renewed(Model.model_validate_json(before), model)
    return document if renewed is model else renewed.model_dump_json(exclude_none=True)


def delete_order(backend: Backend, twin_name: str, order_id: str) -> Erased:
    """Results that mention the order keep their figures, under an alias and without its customer or goods."""
    alias = _new_alias()
    with _erasing(backend, twin_name) as (db, twin):
        redaction = Redaction("order", order_id, alias, keep=_other_names(db, twin, "order", order_id))

        def rewritten(table: str, column: str, text: str) -> str | None:
            if table == "snapshots":
                return redaction.text(column, _without(order_id, text))
            redacted = text if table == "models" else redaction.text(column, text)
            # A retry of the letter would bring the order back.
            return None if table == "dead_letters" and redacted != text else redacted

        rows = erasure.delete_order_rows(db, twin.id, order_id)
        if not (rows := rows + erasure.rewrite_texts(db, twin.id, order_id, rewritten)):
            raise no_such_order(twin, order_id)
        find_newest_data(db, twin)
    return Erased(rows=rows, alias=alias)


def _without(order_id: str, document: str) -> str:
    snapshot = Snapshot.model_validate_json(document)
    others = tuple(order for order in snapshot.orders if order.id != order_id)
    if len(others) == len(snapshot.orders):
        return document
    return snapshot.model_copy(update={"orders": others}).model_dump_json(exclude_none=True)
