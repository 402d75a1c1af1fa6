"""The job that finds promises at risk. A check of the present also alerts subscribed webhooks."""

import json

from sqlalchemy import Connection

from app.analysis import warm_up
from app.analysis.promises.risks import RiskRequest, Risks, check_risks
from app.analysis.promises.standing import Standing
from app.core.progress import Progress
from app.services.jobs.kinds import Attempt, JobKind
from app.services.questions.promises import standing_promises
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.states import load_context
from app.store import webhooks
from app.store.webhooks import StoredWebhook

_ENOUGH_TO_WARN = 100
"""Replications. With fewer, a chance is too noisy to alert on."""
_RECOVERY = 0.1
"""Hysteresis: how far a chance must rise above the threshold before it can alert again."""


def risks_in(
    context: TwinContext,
    request: RiskRequest,
    progress: Progress,
    quoted: Standing | None = None,
) -> Risks:
    model, state = context.model, context.state
    return context.stamp(check_risks(model, state, request, quoted, plan=context.plan, progress=progress))


def check_promises(attempt: Attempt, request: RiskRequest) -> Risks:
    """Check which promises are at risk.

    Forecasts each open order's chance of meeting its first and its latest promise, or else its due date.
    """
    context = load_context(attempt.backend, attempt.twin, request.as_of)
    risks = risks_in(context, request, attempt.report, standing_promises(attempt.db, attempt.twin, context))
    if request.as_of is None and not request.promises and request.replications >= _ENOUGH_TO_WARN:
        for webhook in webhooks.webhooks_of(attempt.db, attempt.twin.id, lock=True):
            if "promise.at_risk" in webhook.events:
                _warn(attempt.db, webhook, risks)
    return risks


def _warn(db: Connection, webhook: StoredWebhook, risks: Risks) -> None:
    """Once for an order and a date, unless it recovers in between."""
    warned = webhooks.alerts_of(db, webhook.id)
    safe = min(webhook.risk_below + _RECOVERY, (1 + webhook.risk_below) / 2)
    standing = {r.order_id for r in risks.orders if warned.get(r.order_id) == r.date and r.chance < safe}
    at_risk = [r for r in risks.orders if r.chance < webhook.risk_below and r.order_id not in standing]
    webhooks.change_alerts(db, webhook.id, warned.keys() - standing, {r.order_id: r.date for r in at_risk})
    source = risks.model_dump(mode="json", include={"as_of", "model_version"})
    data = [json.dumps(risk.model_dump(mode="json") | source) for risk in at_risk]
    webhooks.add_deliveries(db, webhook.id, "promise.at_risk", data)


RISK_CHECK = JobKind(
    "risk_check",
    "risk-checks",
    RiskRequest,
    Risks,
    check_promises,
    role="quote",
    precondition=require_model,
    warm_up=warm_up,
    example={"replications": 400},
)
