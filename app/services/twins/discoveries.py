"""The job that discovers a twin's model from its event history (process mining)."""

from dataclasses import replace
from datetime import datetime
from typing import Self

from pydantic import model_validator
from sqlalchemy import Engine

from app.analysis import warm_up
from app.analysis.question import Answer, Question
from app.core.errors import unknown
from app.discovery import Refresh, Report
from app.discovery.estimation.stock_waits import with_stock_steps_of
from app.process.capacity.knowledge import StatedCapacity
from app.process.log import Log
from app.process.model import Model
from app.services.history.events import log_until
from app.services.jobs.kinds import Attempt, JobKind
from app.services.limits import require_within
from app.services.problems import NoHistory
from app.services.stock.positions import past_positions
from app.services.twins.context import learn_from
from app.services.twins.endings import NamedEndings
from app.services.twins.models import load_model, model_known_by, save_model
from app.services.twins.twins import present_of, staleness_warnings
from app.store.database import repeatable_read
from app.store.history.snapshots import snapshot_in_force
from app.store.twins.twins import Twin, lock_twin


class DiscoveryRequest(Refresh, NamedEndings, Question):
    keep_structure: bool = False
    """Learn only the parameters of the current model, and leave its nodes and edges as they are."""
    capacity: StatedCapacity | None = None
    """What you know of capacity and the log does not show. By default what the current model was told. An
    empty object forgets that."""

    def stated(self, log: Log, current: Model | None) -> StatedCapacity | None:
        """The `capacity`, whose tasks and agents must be known, or else that of the `current` model."""
        if self.capacity is None:
            return current.stated_capacity if current else None
        kept = current if self.keep_structure else None
        tasks = {task.id for task in kept.tasks} if kept else set(log.events["activity"].unique())
        agents = {*log.events["agent"].drop_nulls().unique(), *(current.agent if current else ())}
        named = (
            ("task", {*self.capacity.per_day, *self.capacity.people, *self.capacity.roster}, tasks),
            ("agent", set(self.capacity.availability), agents),
        )
        for kind, names, known in named:
            if strange := names - known:
                raise unknown(kind, min(strange), sorted(known))
        return self.capacity

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        if not self.keep_structure and (self.add_delays or self.keep_agents is not None):
            raise ValueError("add_delays and keep_agents go with keep_structure")
        return self


class Discovered(Answer):
    learned_until: datetime
    """The newest data that the model has seen. It answers no question about an earlier instant."""
    report: Report


def current_model(engine: Engine, twin: Twin) -> Model | None:
    return load_model(engine, twin, twin.model_version) if twin.model_version else None


def require_history(twin: Twin) -> None:
    if twin.newest_data_at is None:
        base = f"/v1/twins/{twin.name}"
        raise NoHistory(
            f"twin {twin.name!r} has no events to learn from; import an event log with POST {base}/imports, "
            f"or send events with POST {base}/events"
        )


def discover_model(attempt: Attempt, request: DiscoveryRequest) -> Discovered:
    """Learn a model from the events.

    It sees the history up to `as_of`, and becomes the twin's current model. With `keep_structure`, only
    the parameters of the current model are learned.
    """
    twin = attempt.twin
    as_of = request.as_of or present_of(twin)
    attempt.report(0, "Reading the history")
    with repeatable_read(attempt.backend.engine) as db:
        log, snapshot = log_until(db, twin, as_of), snapshot_in_force(db, twin.id, as_of)
    attempt.report(0.2, "Learning the model")
    drawn = (model_known_by(attempt.backend.engine, twin, as_of), request) if request.keep_structure else None
    model = current_model(attempt.backend.engine, twin)
    told = request.endings(log, model), request.stated(log, model)
    found = learn_from(log, snapshot, as_of, twin.timezone, drawn, *told)
    with repeatable_read(attempt.backend.engine) as db:
        found = replace(
            found, model=with_stock_steps_of(model, found.model, log, past_positions(db, twin, as_of))
        )
    require_within(
        attempt.backend.settings, "max_nodes", len(found.model.nodes), "nodes", "merge some activities"
    )
    warnings = [] if request.as_of else staleness_warnings(attempt.db, twin, as_of)
    if (current := lock_twin(attempt.db, twin.id).model_version) != twin.model_version:
        warnings.append(
            f"Model version {current} was stored while this one was learned, and is now replaced."
        )
    saved = save_model(
        attempt.db, twin, found.model, "refreshed" if drawn else "discovered", found.learned_until
    )
    return Discovered(
        as_of=as_of,
        seed=request.seed,
        model_version=saved.version,
        warnings=(*found.model.doubts, *warnings),
        learned_until=found.learned_until,
        report=found.report,
    )


DISCOVERY = JobKind(
    "discovery",
    "discoveries",
    DiscoveryRequest,
    Discovered,
    discover_model,
    precondition=require_history,
    warm_up=warm_up,
    example={"as_of": "2026-01-31T00:00:00Z"},
)
