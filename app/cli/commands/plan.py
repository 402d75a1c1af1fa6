"""Adopt, show or withdraw the plan that a twin of the running service follows."""

from typing import Annotated
from uuid import UUID

import typer

from app.cli.flags import with_flags
from app.cli.output.schedule import print_schedule
from app.cli.output.terminal import AsJson, instant, print_json
from app.cli.servers import DataDir, connected_backend
from app.services.questions import plans
from app.services.questions.plans import PlanChoice
from app.services.twins.states import StateQuery

command = typer.Typer()

TwinName = Annotated[str, typer.Option(help="The twin whose plan it is.")]


@command.command()
def adopt(
    job_id: Annotated[UUID, typer.Argument(help="A schedule job that has succeeded.")],
    twin: TwinName,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Have worklists, quotes and forecasts follow a schedule."""
    with connected_backend(data_dir) as backend:
        plan = plans.put_plan(backend, twin, PlanChoice(job_id=job_id))
    print_json(plan) if as_json else print(f"The plan is followed from {instant(plan.schedule.as_of)} on.")


@command.command()
@with_flags
def show(twin: TwinName, query: StateQuery, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show the plan that is followed."""
    with connected_backend(data_dir) as backend:
        plan = plans.read_plan(backend, twin, query.as_of)
    print_json(plan) if as_json else print_schedule(plan.schedule)


@command.command()
@with_flags
def withdraw(twin: TwinName, query: StateQuery, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Go back to the model's policy."""
    with connected_backend(data_dir) as backend:
        plan = plans.withdraw_plan(backend, twin, query.as_of)
    print_json(plan) if as_json else print("The agents follow the policy again.")
