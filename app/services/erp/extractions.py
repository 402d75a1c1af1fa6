"""The job that extracts an ERP's events as OCEL 2.0."""

from app.core.fields import Document
from app.erp.findings import Findings, findings_of
from app.erp.objects import Ocel
from app.erp.tryton.extraction import ocel_of
from app.erp.tryton.history import read_sales
from app.services.erp.links import require_link, session_on
from app.services.erp.turns import Target
from app.services.jobs.kinds import Attempt, JobKind
from app.store.database import repeatable_read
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


def extract_log(attempt: Attempt, request: ErpExtractionRequest) -> ErpExtraction:
    """Extract an ERP's events.

    The result holds them as OCEL 2.0, and what they say about conversion, price changes and cancellations.
    """
    attempt.report(0, "Reading the ERP")
    if request.source == "tryton":
        with session_on(attempt.backend.settings, require_link(attempt.db, attempt.twin)) as session:
            log = ocel_of(read_sales(session, report=attempt.report))
    else:
        with repeatable_read(attempt.backend.engine) as db:
            log = Ocel.of(all_objects(db, attempt.twin.id), all_events(db, attempt.twin.id))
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
    reads_outside=True,
    example={"source": "built-in"},
)
