"""Erases a twin, an order, or the name of a customer or an agent."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from secrets import token_hex
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, ValidationError, model_validator
from sqlalchemy import Connection

from app.analysis.prediction.digest import with_digest_renewed
from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.process.model import Model
from app.process.orders import MOST_ATTRIBUTES
from app.process.snapshot import Snapshot
from app.services.backend import Backend
from app.services.erasure.aliases import Aliases
from app.services.erasure.redaction import Redaction, Role
from app.services.history.newest_data import find_newest_data
from app.services.orders.lookup import no_such_order
from app.services.problems import NotYet
from app.services.stock.availability import keep_what_it_took
from app.services.twins.twins import TwinView, read_twin, require_twin
from app.store import erased_names, erasure
from app.store.twins import models
from app.store.twins.twins import Twin, lock_twin


class ErasureOptions(Document):
    dry_run: bool = False
    """Say what would be erased, but change nothing."""


class ErasureRequest(ErasureOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"customer": "Jane Doe"}]})

    customer: Name | None = None
    """The name or number, exactly as the twin has it."""
    agent: Name | None = None
    """The id or name, exactly as the twin has it."""
    attributes: Annotated[tuple[Name, ...], Field(max_length=MOST_ATTRIBUTES)] = ()
    """Attributes of orders, lines or events that hold the name too, where the twin cannot tell that."""

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.customer is None) == (self.agent is None):
            raise ValueError("give either customer or agent")
        return self


class Erased(Document):
    rows: int
    """Stored rows that were deleted or rewritten. Zero means that the twin did not hold the name."""
    alias: str
    """What stands in the name's place. It is random, and a dry run's is only an example."""
    tables: dict[str, int] = Field(default_factory=dict)
    """The rows by table."""
    dry_run: bool = False
    warnings: tuple[str, ...] = ()
    """Among them, where the same text stays because it means something else."""


class Forgotten(Document):
    names: int
    """How many erased names the twin no longer keeps out."""


@dataclass
class _Erasure:
    """One erasure's transaction, and what it has done."""

    db: Connection
    twin: Twin
    tables: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)
    """The `plain_part` of each name."""

    def survey(self, redaction: Redaction) -> None:
        self.parts.append(redaction.plain_part)
        for table, row in erasure.rows_with(self.db, self.twin.id, redaction.plain_part):
            redaction.row(table, row)

    def receipt(self, alias: str, dry_run: bool) -> Erased:
        tables = dict(sorted((+self.tables).items()))
        return Erased(
            rows=self.tables.total(), alias=alias, tables=tables, dry_run=dry_run, warnings=self.warnings
        )


@contextmanager
def _erasing(backend: Backend, twin_name: str, dry_run: bool) -> Iterator[_Erasure]:
    """A dry run does the same and rolls it back. Otherwise, jobs under way start again on what is left."""
    with backend.engine.connect() as db:
        twin = erasure.lock_for_erasure(db, require_twin(db, twin_name).id)
        if erasure.has_pending_upload(db, twin.id):
            raise NotYet("a file that may hold the name is being imported; wait for that job, or cancel it")
        waiting = [] if dry_run else erasure.restart_jobs(db, twin.id)
        yield (done := _Erasure(db, twin))
        if dry_run:
            return
        db.commit()
    for job_id, queue in waiting:
        backend.wake_worker(job_id, queue)
    if busy := erasure.renew_statistics(backend.engine, +done.tables, done.parts):
        done.warnings.append(
            f"Postgres's statistics may hold erased values until it next analyses these tables, which were "
            f"busy: {', '.join(busy)}."
        )


def delete_twin(backend: Backend, twin_name: str, *, dry_run: bool = False) -> TwinView:
    """Returns what it was."""
    view = read_twin(backend, twin_name)
    if not dry_run:
        with backend.engine.begin() as db:
            tables = erasure.delete_twin(db, erasure.lock_for_erasure(db, require_twin(db, twin_name).id).id)
        erasure.renew_statistics(backend.engine, tables)
    return view


def erase_name(backend: Backend, twin_name: str, request: ErasureRequest) -> Erased:
    """One alias takes the name's place everywhere, so that history, models and plans still fit together."""
    role: Role = "customer" if request.customer else "agent"
    name = request.customer or request.agent or ""
    with _erasing(backend, twin_name, request.dry_run) as done:
        names = [name, *(_also_known_as(done.db, done.twin, name) if role == "agent" else ())]
        aliases = [_erase_name(done, role, each, request.attributes) for each in names]
        if done.twin.stray_order_id:
            find_newest_data(done.db, done.twin)
    return done.receipt(aliases[0], request.dry_run)


def _also_known_as(db: Connection, twin: Twin, name: str) -> set[str]:
    """A drawn agent's id and name are one person's, unless several agents share the name."""
    document = twin.model_version and models.model_document(db, twin.id, twin.model_version)
    known = [{a.id, a.name or a.id} for a in Model.model_validate_json(document).agents] if document else []
    uses = Counter(each for names in known for each in names)
    return {each for names in known if name in names for each in names if uses[each] == 1 == uses[name]} - {
        name
    }


def _erase_name(done: _Erasure, role: Role, name: str, attributes: tuple[str, ...]) -> str:
    db, twin, aliases = done.db, done.twin, Aliases(done.db, done.twin)
    earlier = aliases.redaction_of(role, name)
    first = earlier or Redaction(role, name, _new_alias())
    first.attributes = [*first.attributes, *attributes]
    first.own_orders = erasure.orders_of(db, twin.id, role, [name, first.alias])
    if role == "agent":
        done.tables["events"] += erasure.rename_agent(db, twin.id, name, first.alias, first.plain_part)
    done.survey(first)
    if not (earlier or first.own_orders or first.findings.is_held):
        done.warnings += _leftovers(first)
        return first.alias
    redaction = first.informed()

    def rewritten(table: str, row: Mapping[str, Any]) -> dict[str, Any]:
        new = redaction.row(table, row)
        if table == "models" and new != row:
            new["document"] = _renamed_model(row["document"], new["document"])
        return new

    done.tables += erasure.rewrite_rows(db, twin.id, redaction.plain_part, rewritten)
    done.warnings += _leftovers(redaction)
    aliases.remember(redaction)
    return redaction.alias


def _new_alias() -> str:
    return f"erased-{token_hex(6)}"


def _leftovers(redaction: Redaction) -> Iterator[str]:
    found, role = redaction.findings, redaction.role
    if found.elsewhere:
        places = ", ".join(sorted(map(repr, found.elsewhere)))
        yield f"The same text stays where it is not known to mean this {role}, in these fields: {places}."
    if found.attributes:
        names = ", ".join(sorted(map(repr, found.attributes)))
        yield f"The same text stays in these attributes: {names}. To erase it there too, name them."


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


def forget_names(backend: Backend, twin_name: str) -> Forgotten:
    """Lets erased names in again. What is stored keeps its aliases."""
    with backend.engine.begin() as db:
        return Forgotten(
            names=erased_names.forget_names(db, lock_twin(db, require_twin(db, twin_name).id).id)
        )


def delete_order(backend: Backend, twin_name: str, order_id: str, *, dry_run: bool = False) -> Erased:
    """Results that mention the order keep their figures, under an alias and without its customer or goods."""
    with _erasing(backend, twin_name, dry_run) as done:
        db, twin, first = done.db, done.twin, Redaction("order", order_id, _new_alias())
        keep_what_it_took(backend, db, twin.id, order_id)
        done.tables += erasure.delete_order_rows(db, twin.id, order_id)
        done.survey(first)
        if not (done.tables or first.findings.is_held):
            raise no_such_order(twin, order_id)
        redaction = first.informed()

        def rewritten(table: str, row: Mapping[str, Any]) -> Mapping[str, Any] | None:
            if table == "snapshots":
                return {"document": _without(order_id, row["document"])}
            if table.removeprefix("replaced_") in ("models", "events", "order_terms"):  # other orders' own
                return row
            new = redaction.row(table, row)
            # A retry of the letter would bring the order back.
            return None if table == "dead_letters" and new != row else new

        done.tables += erasure.rewrite_rows(db, twin.id, redaction.plain_part, rewritten)
        find_newest_data(db, twin)
    return done.receipt(redaction.alias, dry_run)


def _without(order_id: str, document: str) -> str:
    snapshot = Snapshot.model_validate_json(document)
    others = tuple(order for order in snapshot.orders if order.id != order_id)
    if len(others) == len(snapshot.orders):
        return document
    return snapshot.model_copy(update={"orders": others}).model_dump_json(exclude_none=True)
