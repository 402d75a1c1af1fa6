"""The job that simulates a model or an example into ERP commands."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.analysis.question import Answer, Question
from app.core.fields import DAY, Seconds
from app.erp.commands import Command
from app.erp.examples import ExampleName, example
from app.erp.script import Script, simulate
from app.erp.transactions import MasterData
from app.process.model import Model
from app.process.state import State
from app.services.jobs.kinds import Attempt, JobKind
from app.services.twins.models import load_model, require_model
from app.services.twins.twins import present_of

_USUAL_PERIOD = 30 * DAY


class ErpSimulationRequest(Question):
    example: ExampleName | None = None
    """A scenario that brings its own model, script and master data."""
    script: Script | None = None
    """The objects and values that each activity of the model carries."""
    period: Seconds | None = None
    """For how long orders arrive, from `as_of`. By default 30 days, or what the example needs."""
    max_commands: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """Keep only as many whole orders as have this many commands."""

    @model_validator(mode="after")
    def _has_one_script(self) -> Self:
        if self.example and self.script is not None:
            raise ValueError("an example has a script of its own; give example or script, not both")
        return self


class ErpSimulation(Answer):
    commands: list[Command]
    master_data: MasterData
    """The customers and products of an example. For any other model, none."""


def simulation_of(
    request: ErpSimulationRequest, model: Model | None, as_of: datetime, timezone: str
) -> ErpSimulation:
    """Of the model, or without one of the request's example. It starts with no open orders."""
    script, period, most, master_data = (
        request.script or {},
        _USUAL_PERIOD,
        request.max_commands,
        MasterData(),
    )
    if model is None:
        assert request.example
        chosen = example(request.example, most)
        model, script, period, master_data = chosen.model, chosen.script, chosen.period, chosen.master_data
        most = chosen.max_commands if request.period is None else most
    period = period if request.period is None else request.period
    commands = simulate(model, script, State(as_of, timezone=timezone), period, request.seed, most)
    warnings = () if commands else ("No task was completed; lengthen period, or raise max_commands.",)
    return ErpSimulation(
        as_of=as_of, seed=request.seed, warnings=warnings, commands=commands, master_data=master_data
    )


def simulate_commands(attempt: Attempt, request: ErpSimulationRequest) -> ErpSimulation:
    """Simulate commands for an ERP.

    Each task that is completed in one run of the twin's model, or of an example, becomes a command.
    """
    twin = attempt.twin
    version = None if request.example else require_model(twin)
    model = load_model(attempt.backend.engine, twin, version) if version else None
    attempt.report(0, "Simulating")
    simulation = simulation_of(request, model, request.as_of or present_of(twin), twin.timezone)
    return simulation.model_copy(update={"model_version": version})


ERP_SIMULATION = JobKind(
    "erp_simulation",
    "erp/simulations",
    ErpSimulationRequest,
    ErpSimulation,
    simulate_commands,
    role="quote",
    example={"example": "low-conversion", "as_of": "2026-01-05T08:00:00Z"},
)
