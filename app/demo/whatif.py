"""Demo data: a risk check, a forecast, a comparison and a bottleneck analysis."""

from contextlib import suppress
from typing import Any

from app.core.errors import InvalidInput
from app.demo import DEMO_TWIN
from app.services.backend import Backend
from app.services.jobs.jobs import submit_job
from app.services.jobs.kinds import JobKind
from app.services.questions.bottlenecks import BOTTLENECKS
from app.services.questions.comparisons import COMPARISON
from app.services.questions.forecasts import FORECAST
from app.services.questions.risks import RISK_CHECK
from app.services.twins.twins import require_twin
from app.store.twins.models import newest_version

_LOSS = {"type": "agent_out", "agent": "loader-2"}
_RELIEF = {"type": "agent_added", "agent": "loader-2", "id": "relief", "start": "P2D"}
_SCENARIOS = [
    {"name": "A loader leaves", "changes": [_LOSS]},
    {"name": "A relief comes two days later", "changes": [_LOSS, _RELIEF]},
    {"name": "A second clerk", "changes": [{"type": "agent_added", "agent": "customer-service"}]},
]
_QUESTIONS: list[tuple[JobKind[Any, Any], dict[str, object]]] = [
    (RISK_CHECK, {}),
    (FORECAST, {}),
    (COMPARISON, {"scenarios": _SCENARIOS}),
    (BOTTLENECKS, {"replications": 50}),
]


def add_what_if(backend: Backend) -> None:
    """Only for the sample process, and once for each day on which its history ends."""
    with backend.engine.begin() as db:
        twin = require_twin(db, DEMO_TWIN)
        model = newest_version(db, twin.id)
    if model is None or model.origin != "sample" or twin.newest_data_at is None:
        return
    for kind, question in _QUESTIONS:
        key = f"demo {kind.name} {twin.newest_data_at:%Y-%m-%d}"
        with suppress(InvalidInput):  # another release asked another question under this key
            submit_job(backend, DEMO_TWIN, kind, kind.request.model_validate(question), key=key)
