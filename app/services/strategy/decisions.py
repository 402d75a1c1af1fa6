"""The jobs that choose between make-to-order and make-to-stock, and backtest that choice."""

import json
from datetime import datetime
from typing import Annotated
from uuid import UUID

from pydantic import Field
from sqlalchemy import Connection

from app.core.fields import Document
from app.services.backend import Backend
from app.services.jobs.kinds import Attempt, JobKind
from app.services.paging import Page, PageRequest
from app.services.problems import NotFound, NotYet
from app.services.twins.twins import require_twin
from app.store import strategy
from app.store.strategy import DataVersion
from app.store.twins.twins import Twin
from app.strategy.backtest import Backtest, BacktestRequest, backtest
from app.strategy.decision import Decision, DecisionRequest, decide
from app.strategy.history import History, history_of
from app.strategy.periods import Period
from app.strategy.settings import Basis

SEARCHING = "Searching"


class VersionQuery(Document):
    data_version: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    """The version of the twin's planning data. By default the newest."""


class StrategyDecisionRequest(DecisionRequest, VersionQuery):
    pass


class StrategyBacktestRequest(BacktestRequest, VersionQuery):
    pass


class StrategyDecision(Decision):
    id: UUID
    """That of the job that made it."""
    data_version: int
    request: StrategyDecisionRequest
    """Posted again, it gives the same decision, whatever data has come since."""


class StrategyBacktest(Backtest):
    data_version: int


class DecisionSummary(Document):
    id: UUID
    period: Period
    basis: Basis
    data_version: int
    net_profit: float
    created_at: datetime


class DecisionPage(Page):
    decisions: list[DecisionSummary]


def require_version(db: Connection, twin: Twin, version: int | None) -> DataVersion:
    if found := strategy.find_version(db, twin.id, version):
        return found
    if newest := strategy.find_version(db, twin.id):
        raise NotFound(f"twin {twin.name!r} has no data_version {version}; the newest is {newest.version}")
    raise NotYet(f"twin {twin.name!r} has no planning data; post it to /v1/twins/{twin.name}/strategy/data")


def _load_history(attempt: Attempt, version: int | None) -> tuple[int, History]:
    attempt.report(0, "Loading the planning data")
    found = require_version(attempt.db, attempt.twin, version)
    history = history_of(strategy.data_at(attempt.db, attempt.twin.id, found))
    attempt.report(0, SEARCHING)
    return found.version, history


def decide_strategies(attempt: Attempt, request: StrategyDecisionRequest) -> StrategyDecision:
    """Choose to make to order or to stock, product by product.

    Gives each product's strategy, runner-up and margin, and its next orders. The decision is kept.
    """
    version, history = _load_history(attempt, request.data_version)
    decision = StrategyDecision(
        **dict(decide(history, request, lambda: attempt.report(0.5))),
        id=attempt.job_id,
        data_version=version,
        request=request.model_copy(update={"data_version": version}),
    )
    strategy.add_decision(
        attempt.db,
        attempt.twin.id,
        decision.model_dump_json(),
        id=decision.id,
        data_version=version,
        period_number=history.timeline.number(decision.period),
        period=json.dumps(decision.period),
        basis=decision.basis,
        net_profit=decision.profit.net,
    )
    return decision


def backtest_strategies(attempt: Attempt, request: StrategyBacktestRequest) -> StrategyBacktest:
    """Backtest the ways of choosing strategies.

    Decides period after period from what was known then, and computes profit under the actual demand.
    """
    version, history = _load_history(attempt, request.data_version)
    return StrategyBacktest(**dict(backtest(history, request, attempt.report)), data_version=version)


def read_decision(backend: Backend, twin_name: str, id: UUID | None = None) -> StrategyDecision:
    """A stored decision, by default the latest."""
    with backend.engine.begin() as db:
        document = strategy.decision_document(db, require_twin(db, twin_name).id, id)
    if document is None:
        route = f"/v1/twins/{twin_name}/strategy/decisions"
        which = f"{id}; GET {route} lists them" if id else f"yet; make one with POST {route}"
        raise NotFound(f"twin {twin_name!r} has no decision {which}")
    return StrategyDecision.model_validate_json(document)


def list_decisions(backend: Backend, twin_name: str, page: PageRequest) -> DecisionPage:
    with backend.engine.begin() as db:
        found = strategy.list_decisions(db, require_twin(db, twin_name).id, page.position, page.limit + 1)
    shown, cursor = page.cut(found, lambda row: row.number)
    summaries = [
        DecisionSummary.model_validate(
            {name: getattr(row, name) for name in DecisionSummary.model_fields}
            | {"period": json.loads(row.period)}
        )
        for row in shown
    ]
    return DecisionPage(decisions=summaries, next_cursor=cursor)


STRATEGY_DECISION = JobKind(
    "strategy_decision",
    "strategy/decisions",
    StrategyDecisionRequest,
    StrategyDecision,
    decide_strategies,
    example={"basis": "future", "horizon": 12},
)
STRATEGY_BACKTEST = JobKind(
    "strategy_backtest",
    "strategy/backtests",
    StrategyBacktestRequest,
    StrategyBacktest,
    backtest_strategies,
    role="quote",
    example={"past_periods": 12},
)
