"""Demo data: the example job shop with a simulation and a fleet sizing, and a staffing experiment."""

from typing import Any

from pydantic import BaseModel

from app.analysis.staffing.experiment import ExperimentRequest
from app.core.fields import HOUR
from app.demo import DEMO_TWIN
from app.jobshop.example import example_shop
from app.services.backend import Backend
from app.services.jobs.jobs import submit_job
from app.services.jobs.kinds import JobKind
from app.services.jobshop.shops import put_shop
from app.services.jobshop.simulations import (
    FLEET_SIZING,
    SHOP_SIMULATION,
    FleetSizingRequest,
    ShopSimulationRequest,
)
from app.services.questions.experiments import EXPERIMENT
from app.services.twins.twins import require_twin
from app.store.jobshop import find_shop
from app.store.twins.models import newest_version

_SHIFT = ShopSimulationRequest(replications=3, trace=HOUR / 2)
# The paper's grid, on short runs so that the workers are soon free.
_FLEET = FleetSizingRequest(
    vehicles=tuple(range(1, 11)), interarrivals=tuple(range(5, 51, 5)), horizon=2 * HOUR, replications=2
)
_STAFFING = ExperimentRequest(
    agents={"customer-service": (1, 2, 3), "credit": (1, 2, 3), "logistics": (1, 2, 3)},
    demand=(0.8, 0.9, 1, 1.1, 1.2),
    runs=24,
)


def add_job_shop(backend: Backend) -> None:
    """A shop or a model of the user's own is left alone."""
    with backend.engine.begin() as db:
        twin = require_twin(db, DEMO_TWIN)
        has_shop, model = find_shop(db, twin.id) is not None, newest_version(db, twin.id)
    if has_shop:
        return
    put_shop(backend, DEMO_TWIN, example_shop())
    jobs: list[tuple[JobKind[Any, Any], BaseModel]] = [(SHOP_SIMULATION, _SHIFT), (FLEET_SIZING, _FLEET)]
    if model and model.origin == "sample":
        jobs.append((EXPERIMENT, _STAFFING))
    for kind, request in jobs:
        submit_job(backend, DEMO_TWIN, kind, request)
