"""The job that exports commands as SAP BAPI calls."""

from collections.abc import Sequence

from app.erp.commands import Command, Mappings
from app.erp.sap import FUNCTIONS, SapExport, SapSystem, export_calls
from app.erp.transformation import transform
from app.services.erp.batches import EXAMPLE_COMMAND, Batch, commands_in
from app.services.jobs.kinds import Attempt, JobKind


class SapExportRequest(SapSystem, Batch):
    pass


def sap_export_of(
    commands: Sequence[Command], mappings: Mappings, system: SapSystem, timezone: str
) -> SapExport:
    transformed = transform(commands, mappings, FUNCTIONS)
    export = export_calls(transformed.executions, system, timezone)
    return export.model_copy(update={"warnings": transformed.warnings + export.warnings})


def export_for_sap(attempt: Attempt, request: SapExportRequest) -> SapExport:
    """Export commands as calls for SAP.

    The result lists the BAPI calls and their commits for your own RFC client. It has not run against SAP.
    """
    commands, _ = commands_in(attempt, request)
    return sap_export_of(commands, request.mappings_for("sap"), request, attempt.twin.timezone)


SAP_EXPORT = JobKind(
    "sap_export",
    "erp/sap-exports",
    SapExportRequest,
    SapExport,
    export_for_sap,
    role="quote",
    writes_outside=True,
    example={
        "commands": [EXAMPLE_COMMAND],
        "defaults": {"SALES_ORG": "1000", "DISTR_CHAN": "10", "DIVISION": "00"},
    },
)
