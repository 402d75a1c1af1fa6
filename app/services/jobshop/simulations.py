"""The jobs that simulate a shift of the shop and size its vehicle fleet."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal
from uuid import UUID

from pydantic import Field

from app.analysis.question import Question
from app.core.errors import InvalidInput
from app.core.fields import HOUR, Document, Instant, Seconds
from app.core.limits import REPLICATION_CEILING, REPLICATIONS, SIMULATED_YEARS
from app.core.parallel import ParallelMap
from app.core.progress import Progress
from app.jobshop.fleet import FleetQuestion, FleetSizing, size_fleet
from app.jobshop.graphs import StationGraph
from app.jobshop.outcome import ShiftOutcome, simulate_shift
from app.jobshop.run import Shift
from app.jobshop.shop import Shop, VehicleCount
from app.jobshop.snapshot import ShopSnapshot
from app.services.backend import Backend
from app.services.history.exports import result_of
from app.services.jobs.kinds import Attempt, JobKind
from app.services.jobs.subtasks import distributed_map
from app.services.jobshop.reports import ShopState, load_shop_state
from app.services.jobshop.shops import require_shop
from app.store.database import repeatable_read

GraphName = Literal["job_flow", "vehicle_travel"]
Start = Literal["live", "empty"]


class ShopQuestion(Question):
    horizon: Annotated[Seconds, Field(ge=1), SIMULATED_YEARS] = 8 * HOUR
    """The time that is measured."""
    warm_up: Seconds = 0
    """The time that is simulated before that."""
    start: Start = "live"
    """`live` begins with the jobs and outages known at `as_of`."""


class ShiftRequest(ShopQuestion):
    replications: Annotated[int, Field(ge=1), REPLICATIONS, REPLICATION_CEILING] = 5
    vehicles: VehicleCount | None = None
    """By default the shop's number."""
    interarrival: Annotated[Seconds, Field(ge=1)] | None = None
    """The mean time between jobs. By default the shop's."""
    trace: Seconds = 0
    """How much of the first replication to keep for a replay, from its very start."""


class FleetRequest(FleetQuestion, ShopQuestion):
    start: Start = "empty"
    """`live` begins with the jobs and outages known at `as_of`."""


class _Versioned(Document):
    shop_version: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    """By default the current one."""


class ShopSimulationRequest(_Versioned, ShiftRequest):
    pass


class FleetSizingRequest(_Versioned, FleetRequest):
    pass


class ShopAnswer(Document):
    as_of: Instant
    seed: int
    shop_version: int | None
    """Null for a shop that is not stored."""


class ShopSimulation(ShiftOutcome, ShopAnswer):
    pass


class FleetAnswer(FleetSizing, ShopAnswer):
    pass


@dataclass(frozen=True)
class ShopContext:
    """The shop and its state that a simulation starts from, loaded from the store or from files."""

    shop: Shop
    state: ShopState
    version: int | None = None
    timezone: str = "UTC"

    def simulate(
        self, request: ShiftRequest, progress: Progress, parallel_map: ParallelMap
    ) -> ShopSimulation:
        shift = self._shift(self.shop.varied(request.vehicles, request.interarrival), request)
        outcome = simulate_shift(shift, request.replications, request.trace, progress, parallel_map)
        return ShopSimulation.model_validate(self._stamped(outcome, request))

    def size_fleet(self, request: FleetRequest, progress: Progress, parallel_map: ParallelMap) -> FleetAnswer:
        sizing = size_fleet(self._shift(self.shop, request), request, progress, parallel_map)
        return FleetAnswer.model_validate(self._stamped(sizing, request))

    def _shift(self, shop: Shop, request: ShopQuestion) -> Shift:
        start = self.state if request.start == "live" else ShopSnapshot(as_of=self.state.as_of)
        return Shift(shop, request.horizon, request.warm_up, request.seed, start, self.timezone)

    def _stamped(self, result: ShiftOutcome | FleetSizing, request: ShopQuestion) -> dict[str, object]:
        warnings = (*(self.state.warnings if request.start == "live" else ()), *result.warnings)
        echo = ShopAnswer(as_of=self.state.as_of, seed=request.seed, shop_version=self.version)
        return dict(result) | dict(echo) | {"warnings": warnings}


def _load_context(attempt: Attempt, request: ShopSimulationRequest | FleetSizingRequest) -> ShopContext:
    with repeatable_read(attempt.backend.engine) as db:
        version, shop = require_shop(db, attempt.twin, request.shop_version)
        state = load_shop_state(db, attempt.twin, shop, request.as_of)
    return ShopContext(shop, state, version, attempt.twin.timezone)


def simulate_shop(attempt: Attempt, request: ShopSimulationRequest) -> ShopSimulation:
    """Simulate a shift of the shop.

    Gives the use of machines and vehicles, the job-flow and vehicle-travel graphs, and on request a trace
    from which the shift can be replayed.
    """
    return _load_context(attempt, request).simulate(
        request, attempt.report, partial(distributed_map, attempt)
    )


def size_shop_fleet(attempt: Attempt, request: FleetSizingRequest) -> FleetAnswer:
    """Find the cheapest number of vehicles.

    Simulates a few well-chosen pairs of fleet size and demand, and prices every fleet on the response
    surfaces that follow from them.
    """
    return _load_context(attempt, request).size_fleet(
        request, attempt.report, partial(distributed_map, attempt)
    )


def export_graph(backend: Backend, job_id: UUID, graph: GraphName, only: str | None) -> str:
    result = result_of(backend, job_id)
    if graph not in result:
        raise InvalidInput(f"job {job_id} has no graphs, as it is no shop simulation")
    return StationGraph.model_validate(result[graph]).to_graphml(only)


SHOP_SIMULATION = JobKind(
    "shop_simulation",
    "shop/simulations",
    ShopSimulationRequest,
    ShopSimulation,
    simulate_shop,
    role="quote",
    example={"horizon": "PT8H", "replications": 5, "trace": "PT30M"},
)
FLEET_SIZING = JobKind(
    "fleet_sizing",
    "shop/fleet-sizings",
    FleetSizingRequest,
    FleetAnswer,
    size_shop_fleet,
    role="quote",
    example={"vehicles": [4, 5, 6, 7, 8, 9, 10], "interarrivals": [20, 25, 30], "runs": 12},
)
