"""Reading an ERP's events back, as OCEL 2.0."""

from app.core.fields import Document
from app.erp.findings import Findings, findings_of
from app.erp.objects import Ocel
from app.erp.tryton.extraction import ocel_of
from app.erp.tryton.history import read_sales
from app.services.erp.links import require_link, session_on
from app.services.erp.turns import Target
from app.services.jobs.kinds import Attempt, JobKind
from app.store.database import frozen_view
from app.store.erp import all_events, all_objects


class ErpExtractionRequest(Document):
    source: Target = "built-in"


class ErpExtraction(Document):
    source: Target
    events: int
    objects: int
    findings: Findings
    log: Ocel
    """Also a file, at `/v1/jobs/{id}/log.jsonocel`."""


def extract_log(run: Attempt, request: ErpExtractionRequest) -> ErpExtraction:
    """Extract an ERP's events.

    The result holds them as OCEL 2.0, and what they say about conversion, price changes and cancellations.
    """
    run.report(0, "Reading the ERP")
    if request.source == "tryton":
        with session_on(run.backend.settings, require_link(run.db, run.twin)) as session:
            log = ocel_of(read_sales(session, report=run.report))
    else:
        with frozen_view(run.backend.engine) as db:
            log = Ocel.of(all_objects(db, run.twin.id), all_events(db, run.twin.id))
    return ErpExtraction(
        source=request.source,
        events=len(log.events),
        objects=len(log.objects),
        findings=findings_of(log),
        log=log,
    )


ERP_EXTRACTION = JobKind(
    "erp_extraction",
    "erp/extractions",
    ErpExtractionRequest,
    ErpExtraction,
    extract_log,
    role="quote",
    example={"source": "built-in"},
)
