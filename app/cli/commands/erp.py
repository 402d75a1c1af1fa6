"""Simulate through an ERP, export calls for SAP, or pull orders from Tryton."""

import os
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from pydantic import TypeAdapter

from app.cli.flags import with_flags
from app.cli.output.erp import print_findings, print_run
from app.cli.output.terminal import SIMULATING, AsJson, print_json, print_table, print_warnings, progress
from app.cli.posting import result_from_service
from app.cli.servers import DataDir, connected_backend
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput
from app.core.fields import Document, TimeZone
from app.erp import files
from app.erp.commands import Command, Mappings
from app.erp.sap import SapSystem
from app.erp.transactions import MasterData
from app.services.erp import ERP_EXTRACTION, ERP_PULL, ERP_RUN, ERP_SIMULATION, books, links
from app.services.erp.batches import MappedTarget, MappingChoice, mappings_file, usual_mappings
from app.services.erp.extractions import ErpExtractionRequest
from app.services.erp.pulls import ErpPullRequest
from app.services.erp.runs import ErpRunRequest, RunOptions, dry_run_on_empty_books
from app.services.erp.sap import sap_export_of
from app.services.erp.simulations import ErpSimulationRequest, simulation_of
from app.services.twins.twins import read_twin

T = TypeVar("T")
command = typer.Typer()

Twin = Annotated[str, typer.Option(help="A twin of the running service.")]
CommandsOutput = Annotated[Path, typer.Option("--output", "-o", help="A .cmd, .xml or .json file.")]
_PASSWORD_VARIABLE = "ORDERTWIN_TRYTON_PASSWORD"


class CommandFile(Document):
    commands: Annotated[Path, typer.Argument()]
    """Commands, as CMD or JSON."""
    timezone: TimeZone | None = None
    """For timestamps that name no zone. By default the twin's, or else UTC."""

    def read(self, usual_timezone: str = "UTC") -> list[Command]:
        return _read(
            self.commands, lambda content: files.read_commands(content, self.timezone or usual_timezone)
        )


class MappingFiles(Document):
    amap: Path | None = None
    """The transactions of each activity, as AMAP or JSON. By default the target's usual ones."""
    pmap: Path | None = None
    """The ERP's name for each value, as PMAP or JSON. By default the target's usual ones."""

    def read(self, target: MappedTarget) -> Mappings:
        usual = usual_mappings(target)
        return Mappings(
            activities=_read(self.amap, files.read_activities) if self.amap else usual.activities,
            parameters=_read(self.pmap, files.read_parameters) if self.pmap else usual.parameters,
        )


class ModelSource(Document):
    model: Path | None = None
    """A model, as .json or BPMN."""
    parameters: Path | None = None
    """Prosimos parameters for a BPMN model."""
    process: str | None = None
    """In a BPMN model with several pools, the id or name of the one to read."""
    twin: str | None = None
    """Simulate the model of this twin of the running service."""
    timezone: TimeZone = "UTC"
    """For the calendars of a --model, and for the timestamps in CMD."""


@command.command()
@with_flags
def simulate(
    request: ErpSimulationRequest, source: ModelSource, output: CommandsOutput, data_dir: DataDir = None
) -> None:
    """Simulate an example, a model or a twin into commands. As JSON, they bring their master data along."""
    is_cmd = _is_cmd(output)
    if sum(map(bool, (request.example, source.model, source.twin))) != 1:
        raise InvalidInput("name exactly one of --example, --model and --twin")
    if source.twin:
        simulation = result_from_service(data_dir, source.twin, ERP_SIMULATION, request)
    else:
        model = TwinFiles(
            model=source.model, parameters=source.parameters, process=source.process
        ).read_model()
        with progress() as report:
            report(0, SIMULATING)
            simulation = simulation_of(request, model, request.as_of or datetime.now(UTC), source.timezone)
    print_warnings(simulation.warnings)
    output.write_bytes(
        files.write_cmd(simulation.commands, source.timezone)
        if is_cmd
        else simulation.model_dump_json(indent=2).encode()
    )
    print(f"{len(simulation.commands):,} commands")


@command.command()
@with_flags
def convert(source: CommandFile, output: CommandsOutput) -> None:
    """Write commands as CMD or as JSON."""
    commands = source.read()
    as_json = TypeAdapter(list[Command]).dump_json(commands, indent=2)
    output.write_bytes(files.write_cmd(commands, source.timezone or "UTC") if _is_cmd(output) else as_json)


@command.command()
@with_flags
def mappings(choice: MappingChoice, given: MappingFiles) -> None:
    """Print a target's usual mappings, or your own in another format."""
    print(mappings_file(given.read(choice.target), choice.format).decode().rstrip())


@command.command()
@with_flags
def run(
    source: CommandFile,
    given: MappingFiles,
    options: RunOptions,
    twin: Annotated[
        str | None, typer.Option(help="Without a twin, a dry run on an empty built-in ERP.")
    ] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Run commands through the built-in ERP or Tryton. The status is 3 if any is refused."""
    master_data = options.master_data or _read(source.commands, files.read_master_data)
    mapped = given.read(options.target)
    if twin:
        with connected_backend(data_dir) as backend:
            commands = source.read(read_twin(backend, twin).timezone)
        request = ErpRunRequest(
            **dict(options) | {"master_data": master_data}, commands=commands, mappings=mapped
        )
        result = result_from_service(data_dir, twin, ERP_RUN, request)
    elif options.commit or options.target == "tryton":
        raise InvalidInput("--commit and --target tryton need a --twin, which keeps the journal of the run")
    else:
        result = dry_run_on_empty_books(source.read(), mapped, master_data or MasterData())
    (print_json if as_json else print_run)(result)
    if result.rejections:
        raise typer.Exit(3)


@command.command()
@with_flags
def sap(
    source: CommandFile,
    given: MappingFiles,
    system: SapSystem,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .json file.")],
) -> None:
    """Write the BAPI calls and their commits for your own RFC client. This has not run against SAP."""
    export = sap_export_of(source.read(), given.read("sap"), system, source.timezone or "UTC")
    output.write_bytes(export.model_dump_json(indent=2).encode())
    print_warnings(export.warnings)
    print(f"{len(export.calls):,} calls")


@command.command()
@with_flags
def extract(
    request: ErpExtractionRequest,
    twin: Twin,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the OCEL 2.0 log here.")
    ] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Read an ERP's events, and say what they show about conversion, prices and cancellations."""
    extraction = result_from_service(data_dir, twin, ERP_EXTRACTION, request)
    if output:
        output.write_bytes(extraction.log.model_dump_json().encode())
    if as_json:
        print_json(extraction)
    else:
        print_findings(extraction.findings)


@command.command("built-in")
def built_in(
    twin: Twin,
    clear: Annotated[
        bool, typer.Option("--clear", help="Remove its documents, master data and runs.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """Say what a twin's built-in ERP holds."""
    with connected_backend(data_dir) as backend:
        print_json((books.clear_books if clear else books.read_books)(backend, twin))


@command.command(
    help=f"Link a twin to Tryton. The password is asked for, unless {_PASSWORD_VARIABLE} is set."
)
@with_flags
def link(address: links.TrytonAddress, twin: Twin, data_dir: DataDir = None) -> None:
    with connected_backend(data_dir) as backend:
        password = os.environ.get(_PASSWORD_VARIABLE) or typer.prompt("Password", hide_input=True, err=True)
        print_json(links.put_link(backend, twin, links.TrytonLogin(**dict(address), password=password)))


@command.command()
def tryton(
    twin: Twin,
    unlink: Annotated[bool, typer.Option("--unlink", help="Forget the address and the password.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Say which Tryton a twin is linked to."""
    with connected_backend(data_dir) as backend:
        print_json((links.delete_link if unlink else links.read_link)(backend, twin))


@command.command()
@with_flags
def pull(request: ErpPullRequest, twin: Twin, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Bring Tryton's open orders and their history into a twin."""
    pulled = result_from_service(data_dir, twin, ERP_PULL, request)
    if as_json:
        print_json(pulled)
    else:
        print_warnings(pulled.warnings)
        counts = [pulled.open_orders, pulled.events, pulled.products]
        print_table("Pulled", ["Open orders", "New events", "Products in stock"], [counts])


def _is_cmd(output: Path) -> bool:
    if output.suffix.lower() not in (".cmd", ".xml", ".json"):
        raise InvalidInput("--output must end with .cmd, .xml or .json")
    return output.suffix.lower() != ".json"


def _read(path: Path, read: Callable[[bytes], T]) -> T:
    try:
        return read(path.read_bytes())
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None
