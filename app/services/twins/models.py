"""Stores and reads the versions of a twin's model."""

from collections.abc import Callable
from datetime import datetime
from functools import lru_cache

from sqlalchemy import Connection, Engine

from app.core.errors import InvalidInput
from app.core.fields import Document
from app.core.limits import NODES
from app.formats import Placeholders, read_bpmn
from app.process.checks.endless_loops import refuse_endless_loops
from app.process.model import Model
from app.services.backend import Backend
from app.services.erasure.aliases import Aliases
from app.services.limits import enforce
from app.services.paging import Page, PageRequest
from app.services.problems import NoModel, NotFound, Outdated
from app.services.twins.twins import require_twin
from app.store.twins import models
from app.store.twins.models import ModelVersion, Origin
from app.store.twins.twins import Twin, lock_twin


class VersionView(Document):
    version: int
    origin: Origin
    learned_until: datetime | None
    """For a discovered or refreshed model, the newest data that it has seen."""
    created_at: datetime


class ModelReceipt(VersionView):
    placeholders: Placeholders | None = None
    """What a BPMN file left open, and had to be made up."""
    warnings: tuple[str, ...] = ()


class VersionPage(Page):
    versions: list[VersionView]


def _no_model(twin: Twin) -> str:
    base = f"/v1/twins/{twin.name}"
    first = "" if twin.newest_data_at else f"import an event log with POST {base}/imports and "
    return (
        f"twin {twin.name!r} has no model yet; {first}discover one with POST {base}/discoveries, "
        f"or send your own with PUT {base}/model"
    )


def require_model(twin: Twin) -> int:
    """The current model's version number. Raises `NotYet` if there is none."""
    if twin.model_version is None:
        raise NoModel(_no_model(twin))
    return twin.model_version


def save_model(
    db: Connection, twin: Twin, model: Model, origin: Origin, learned_until: datetime | None = None
) -> ModelVersion:
    return models.add_version(db, twin.id, model.model_dump_json(exclude_none=True), origin, learned_until)


def load_model(engine: Engine, twin: Twin, version: int) -> Model:
    """A committed version. The same object each time, because engines keep their tables on it."""
    return _load_model(engine, twin.id, version, twin.timeline)


@lru_cache(maxsize=16)
def _load_model(engine: Engine, twin_id: int, version: int, _timeline: object) -> Model:
    with engine.begin() as db:
        document = models.model_document(db, twin_id, version)
    if document is None:
        raise NotFound(f"the twin has no model version {version}")
    return Model.model_validate_json(document)


def model_known_by(engine: Engine, twin: Twin, as_of: datetime) -> Model:
    """The newest stored model that was not learned from later data."""
    require_model(twin)
    with engine.begin() as db:
        eligible = models.newest_version(db, twin.id, known_by=as_of)
    if eligible is None:
        raise InvalidInput(
            f"every stored model has seen data after {as_of.isoformat()}; discover one as of then instead"
        )
    return load_model(engine, twin, eligible.version)


def put_model(
    backend: Backend, twin_name: str, model: Model, replaces: Callable[[int | None], bool] | None = None
) -> ModelReceipt:
    """Stores the model. `replaces` is a precondition on the current version (If-Match)."""
    enforce(backend.settings, NODES, len(model.nodes))
    refuse_endless_loops(model)
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        if replaces and not replaces(twin.model_version):
            current = f"is at version {twin.model_version}" if twin.model_version else "does not exist"
            raise Outdated(
                f"the model of twin {twin_name!r} {current}, which the request did not expect; "
                "read it again, repeat your change, and send its ETag as If-Match"
            )
        return ModelReceipt(**vars(save_model(db, twin, Aliases(db, twin).in_document(model), "put")))


def put_bpmn(
    backend: Backend,
    twin_name: str,
    bpmn: bytes,
    parameters: bytes | None,
    process: str | None,
    replaces: Callable[[int | None], bool] | None = None,
) -> ModelReceipt:
    reading = read_bpmn(
        bpmn, parameters, process=process, max_unpacked_bytes=backend.settings.max_unpacked_bytes
    )
    remarks = {"placeholders": reading.placeholders or None, "warnings": tuple(reading.warnings)}
    return put_model(backend, twin_name, reading.model, replaces).model_copy(update=remarks)


def read_model(backend: Backend, twin_name: str, version: int | None) -> tuple[int, str]:
    """The version, by default the current one, and its JSON."""
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        if twin.model_version is None:
            raise NotFound(_no_model(twin))
        version = version or twin.model_version
        document = models.model_document(db, twin.id, version)
    if document is None:
        raise NotFound(
            f"twin {twin_name!r} has no model version {version}; its newest is {twin.model_version}"
        )
    return version, document


def list_versions(backend: Backend, twin_name: str, page: PageRequest) -> VersionPage:
    with backend.engine.begin() as db:
        found = models.list_versions(db, require_twin(db, twin_name).id, page.position, page.limit + 1)
    shown, cursor = page.cut(found, lambda version: version.version)
    return VersionPage(versions=[VersionView(**vars(version)) for version in shown], next_cursor=cursor)
