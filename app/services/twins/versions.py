"""Loads the other model versions that a request names, and places the open orders in each."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from app.core.errors import InvalidInput
from app.discovery import live_state
from app.process.model import Model
from app.process.state import State
from app.services.history.events import log_until
from app.services.history.terms import current_snapshot
from app.services.jobs.kinds import Attempt
from app.services.twins.context import TwinContext, versions_for
from app.services.twins.models import load_model
from app.services.twins.present import present_for
from app.services.twins.states import load_context
from app.store.database import repeatable_read
from app.store.twins.models import find_version


def load_with_versions(attempt: Attempt, as_of: datetime | None, numbers: Collection[int]) -> TwinContext:
    """The twin's context, with the stored versions of these numbers."""
    twin, present = (attempt.twin, None) if as_of else present_for(attempt)
    context = load_context(attempt.backend, twin, as_of, present)
    engine, instant = attempt.backend.engine, context.state.as_of

    def stored(number: int) -> Model:
        with engine.begin() as db:
            version = find_version(db, twin.id, number)
        if version is None:
            raise InvalidInput(f"there is no model version {number}; the newest is {twin.model_version}")
        if version.learned_until and version.learned_until > instant:
            raise InvalidInput(
                f"model version {number} was learned from data up to {version.learned_until.isoformat()}, "
                "which lies after as_of; ask about a later instant, or name an older version"
            )
        return load_model(engine, twin, number)

    def place(model: Model) -> State:
        with repeatable_read(engine) as db:
            log, snapshot = log_until(db, twin, instant), current_snapshot(db, twin.id, instant)
        return live_state(model, log, as_of=instant, snapshot=snapshot, timezone=twin.timezone)

    models = [(number, stored(number)) for number in sorted(numbers)]
    return replace(context, versions=versions_for(context, models, place))
