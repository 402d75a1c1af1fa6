"""Simulate a job shop with its vehicles, and size its fleet and dispatch it. Only `send` needs a server."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from app.cli.files import CsvFile, read_document, write_csv
from app.cli.flags import with_flags
from app.cli.output.terminal import (
    AsJson,
    duration,
    instant,
    print_json,
    print_table,
    print_warnings,
    progress,
)
from app.cli.posting import result_from_service
from app.cli.servers import DataDir
from app.core.fields import Document, TimeZone
from app.core.parallel import serial_map
from app.jobshop.dispatch import Dispatch, dispatch
from app.jobshop.example import example_text
from app.jobshop.routing import roadmap_of
from app.jobshop.shop import Shop
from app.jobshop.snapshot import FloorReports, ShopSnapshot, with_defaults
from app.services.jobshop.dispatches import SHOP_DISPATCH, ShopDispatchRequest
from app.services.jobshop.reports import state_from
from app.services.jobshop.simulations import FleetRequest, ShiftRequest, ShopContext, ShopSimulation
from app.services.twins.states import StateQuery

command = typer.Typer()

GraphFile = Annotated[Path | None, typer.Option(help="Also write this graph here, as GraphML.")]


class ShopFiles(Document):
    shop: Annotated[Path, typer.Argument()]
    """A shop as JSON."""
    snapshot: Path | None = None
    """Where every open job is and what is down, as JSON."""
    reports: Path | None = None
    """What has been reported since, as JSON."""
    timezone: TimeZone = "UTC"
    """For the calendars that name none."""

    def context(self, as_of: datetime | None) -> ShopContext:
        """Loads the shop and its state, by default at the newest instant in the files."""
        shop = read_document(self.shop, Shop)
        snapshot = with_defaults(shop, read_document(self.snapshot, ShopSnapshot)) if self.snapshot else None
        reports = read_document(self.reports, FloorReports).entries() if self.reports else []
        instants = [report.at or datetime.now(UTC) for report in reports]
        as_of = as_of or max(instants + ([snapshot.as_of] if snapshot else []), default=datetime.now(UTC))
        if snapshot and snapshot.as_of > as_of:
            print_warnings(["The snapshot was taken after --as-of, so it is left out."])
            snapshot = None
        return ShopContext(shop, state_from(shop, snapshot, reports, as_of), timezone=self.timezone)


@command.command()
def example() -> None:
    """Print the example shop, to start your own from."""
    print(example_text(), end="")


@command.command()
def check(shop: Path) -> None:
    """Check that every station can be reached and every step can be done."""
    read = read_document(shop, Shop)
    roadmap_of(read)
    print(f"The shop is sound: {len(read.machines)} machines and {len(read.job_types)} job types.")


@command.command()
@with_flags
def state(files: ShopFiles, query: StateQuery, as_json: AsJson = False) -> None:
    """Show where each open job is, and what is down."""
    now = files.context(query.as_of).state
    if as_json:
        print_json(now)
        return
    print_warnings(now.warnings)
    print_table(
        f"{len(now.jobs):,} jobs open on {instant(now.as_of)}",
        ["Job", "Type", "At", "Steps done", "Since"],
        ([job.job, job.type, job.location, job.steps_done, instant(job.at)] for job in now.jobs),
    )
    statuses = [*((m.machine, m) for m in now.machines), *((v.vehicle, v) for v in now.vehicles)]
    down = ([name, s.status, instant(s.at), instant(s.until)] for name, s in statuses if s.status != "up")
    print_table("Down", ["Equipment", "Status", "Since", "Until"], down)


@command.command()
@with_flags
def simulate(
    files: ShopFiles,
    request: ShiftRequest,
    job_flow: GraphFile = None,
    vehicle_travel: GraphFile = None,
    only: Annotated[str | None, typer.Option(help="One job type or one vehicle, for the graph.")] = None,
    as_json: AsJson = False,
    csv: CsvFile = None,
) -> None:
    """Simulate a shift."""
    with progress() as report:
        report(0, "Simulating")
        result = files.context(request.as_of).simulate(request, report, serial_map)
    for path, graph in (job_flow, result.job_flow), (vehicle_travel, result.vehicle_travel):
        if path:
            path.write_text(graph.to_graphml(only), encoding="utf-8")
    if csv:
        write_csv(csv, result)
    if as_json:
        print_json(result)
    else:
        _print_shift(result)


def _print_shift(result: ShopSimulation) -> None:
    print_warnings(result.warnings)
    measures = {
        "Utilisation of vehicles": result.utilisation,
        "Jobs waiting for a vehicle": result.waiting,
        "Jobs in in-queues": result.queue,
        "Jobs finished an hour": result.throughput_per_hour,
        "Lead time in seconds": result.lead_time_seconds,
        "Share of travel that is empty": result.empty_travel_share,
    }
    print_table(
        f"Over {result.replications} replications",
        ["Measure", "Mean", "95% from", "to"],
        ([name, value.mean, value.low, value.high] for name, value in measures.items() if value),
    )
    print_table(
        "Machines, by share of time",
        ["Machine", "Idle", "Processing", "Blocked", "Upkeep", "Failed", "Off", "In-queue"],
        ([m.id, *(f"{share:.0%}" for share in m.states.values()), m.queue_in] for m in result.machines),
    )
    print_table(
        "Job types",
        ["Type", "Finished", "Lead time", "90% within"],
        (
            [kind.id, kind.completed, duration(kind.lead_time_seconds), duration(kind.lead_time_p90_seconds)]
            for kind in result.job_types
        ),
    )


@command.command()
@with_flags
def fleet(files: ShopFiles, request: FleetRequest, as_json: AsJson = False, csv: CsvFile = None) -> None:
    """Find the cheapest number of vehicles."""
    with progress() as report:
        report(0, "Simulating")
        result = files.context(request.as_of).size_fleet(request, report, serial_map)
    if csv:
        write_csv(csv, result)
    if as_json:
        print_json(result)
        return
    print_warnings(result.warnings)
    print_table(
        f"Cost by fleet, from {len(result.study.runs)} of {len(result.study.surface)} points",
        ["Fleet", "Cost", "95% from", "to", "Vehicles", "Idle", "Backlog", "Queuing", "Best"],
        (
            [
                entry.vehicles,
                *(f"{cost or 0:,.0f}" for cost in (*dict(entry.cost).values(), *entry.parts.values())),
                f"{entry.chance_best:.0%}",
            ]
            for entry in result.curve
        ),
    )
    print(f"The cheapest fleet has {result.vehicles} vehicles, with a chance of {result.chance_best:.0%}.")


@command.command("dispatch")
@with_flags
def dispatch_(files: ShopFiles, query: StateQuery, as_json: AsJson = False) -> None:
    """Show which vehicle should take which job where, if none has an order yet."""
    context = files.context(query.as_of)
    print_warnings(context.state.warnings)
    (print_json if as_json else _print_dispatch)(
        dispatch(context.shop, context.state, timezone=files.timezone)
    )


@command.command()
@with_flags
def send(
    twin: Annotated[str, typer.Option(help="A twin of the running service.")],
    request: ShopDispatchRequest,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Dispatch a twin's vehicles, and send the orders over MQTT and webhooks."""
    (print_json if as_json else _print_dispatch)(result_from_service(data_dir, twin, SHOP_DISPATCH, request))


def _print_dispatch(result: Dispatch) -> None:
    print_warnings(result.warnings)
    print_table(
        f"Decided on {instant(result.as_of)}; {len(result.standing):,} orders are in force",
        ["Action", "Vehicle", "Job", "From", "To"],
        (
            [order.action, order.vehicle, order.job, order.origin, order.destination]
            for order in result.decisions
        ),
    )
