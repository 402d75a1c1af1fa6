"""Reads a request's ERP commands and mappings, in whichever form they were sent."""

from collections.abc import Callable
from typing import Annotated, Literal, Self, TypeVar
from uuid import UUID

from pydantic import Field, model_validator

from app.core.errors import InvalidInput
from app.core.fields import Document
from app.erp import files
from app.erp.commands import Command, Mappings
from app.erp.sap import SAP_MAPPINGS
from app.erp.transactions import MAPPINGS, MasterData
from app.services.erp.results import typed_result
from app.services.erp.simulations import ERP_SIMULATION
from app.services.jobs.kinds import Attempt
from app.services.problems import NotFound
from app.store.jobs.jobs import find_job

T = TypeVar("T")
FileText = Annotated[str, Field(min_length=1)]
MappedTarget = Literal["built-in", "tryton", "sap"]
MappingFormat = Literal["json", "amap", "pmap"]

EXAMPLE_COMMAND = {
    "activity": "place_order",
    "resource": "adams",
    "timestamp": "2026-01-05T10:00:00Z",
    "values": {"orderId": "a", "customer": "1032", "materialList": ["P-101"], "quantityList": [6]},
}


class MappingChoice(Document):
    target: MappedTarget = "built-in"
    format: MappingFormat = "json"


class Batch(Document):
    """The commands come from one of `simulation`, `commands` and `cmd`."""

    simulation: UUID | None = None
    """The id of a job of this twin that simulated commands."""
    commands: Annotated[list[Command], Field(min_length=1)] | None = None
    cmd: FileText | None = None
    """The text of a CMD file. Timestamps that name no zone are in the twin's."""
    mappings: Mappings | None = None
    """By default the target's usual ones."""
    amap: FileText | None = None
    """The text of an AMAP file, in place of the mappings' `activities`."""
    pmap: FileText | None = None
    """The text of a PMAP file, in place of the mappings' `parameters`."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(map(bool, (self.simulation, self.commands, self.cmd))) != 1:
            raise ValueError("give the commands in exactly one of simulation, commands and cmd")
        return self

    def mappings_for(self, target: MappedTarget) -> Mappings:
        given = self.mappings or usual_mappings(target)
        return Mappings(
            activities=_read("amap", self.amap, files.read_activities) if self.amap else given.activities,
            parameters=_read("pmap", self.pmap, files.read_parameters) if self.pmap else given.parameters,
        )


def commands_in(attempt: Attempt, batch: Batch) -> tuple[list[Command], MasterData]:
    """The batch's commands, and the master data of the simulation that made them, if any."""
    if batch.simulation:
        job = find_job(attempt.db, batch.simulation)
        if (
            job is None or job.twin_id != attempt.twin.id
        ):  # the caller may have no right to another twin's jobs
            raise NotFound(f"simulation: twin {attempt.twin.name!r} has no job {batch.simulation}")
        simulation = typed_result(attempt.backend, batch.simulation, ERP_SIMULATION)
        return simulation.commands, simulation.master_data
    if batch.cmd:
        return _read(
            "cmd", batch.cmd, lambda text: files.read_commands(text, attempt.twin.timezone)
        ), MasterData()
    return batch.commands or [], MasterData()


def usual_mappings(target: MappedTarget) -> Mappings:
    return SAP_MAPPINGS if target == "sap" else MAPPINGS


def mappings_file(mappings: Mappings, form: MappingFormat) -> bytes:
    if form == "json":
        return mappings.model_dump_json(indent=2).encode()
    return files.write_amap(mappings.activities) if form == "amap" else files.write_pmap(mappings.parameters)


def _read(field: str, text: str, read: Callable[[bytes], T]) -> T:
    try:
        return read(text.encode("utf-8-sig"))  # the mark overrules an encoding that the text still declares
    except InvalidInput as error:
        raise InvalidInput(f"{field}: {error}") from None
