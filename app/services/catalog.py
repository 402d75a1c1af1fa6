"""Every kind of job. Its route, its worker task and its OpenAPI schema follow from being listed here."""

from typing import Any

from app.services.erp.extractions import ERP_EXTRACTION
from app.services.erp.pulls import ERP_PULL
from app.services.erp.runs import ERP_RUN
from app.services.erp.sap import SAP_EXPORT
from app.services.erp.simulations import ERP_SIMULATION
from app.services.history.imports import IMPORT, SNAPSHOT_IMPORT
from app.services.jobs.kinds import JobKind, JobKinds
from app.services.jobshop.dispatches import SHOP_DISPATCH
from app.services.jobshop.simulations import FLEET_SIZING, SHOP_SIMULATION
from app.services.order_dates.refreshes import DATE_REFRESH
from app.services.orders.order_book import ORDER_BOOK
from app.services.questions.backtests import BACKTEST
from app.services.questions.batch_quotes import BATCH_QUOTE
from app.services.questions.bottlenecks import BOTTLENECKS
from app.services.questions.comparisons import COMPARISON
from app.services.questions.experiments import EXPERIMENT
from app.services.questions.forecasts import FORECAST
from app.services.questions.quotes import QUOTE
from app.services.questions.risks import RISK_CHECK
from app.services.questions.schedules import SCHEDULE
from app.services.questions.simulations import SIMULATION
from app.services.sources.pulls import SOURCE_PULL
from app.services.sources.relearning import RELEARNING
from app.services.sources.write_backs import WRITE_BACK
from app.services.strategy.decisions import STRATEGY_BACKTEST, STRATEGY_DECISION
from app.services.strategy.planning_data import STRATEGY_IMPORT
from app.services.strategy.pulls import STRATEGY_PULL
from app.services.twins.discoveries import DISCOVERY

_KINDS: tuple[JobKind[Any, Any], ...] = (
    IMPORT,
    SNAPSHOT_IMPORT,
    SOURCE_PULL,
    DISCOVERY,
    RELEARNING,
    WRITE_BACK,
    QUOTE,
    BATCH_QUOTE,
    RISK_CHECK,
    ORDER_BOOK,
    DATE_REFRESH,
    BACKTEST,
    FORECAST,
    COMPARISON,
    BOTTLENECKS,
    SIMULATION,
    EXPERIMENT,
    SCHEDULE,
    ERP_SIMULATION,
    ERP_RUN,
    ERP_EXTRACTION,
    ERP_PULL,
    SAP_EXPORT,
    SHOP_SIMULATION,
    FLEET_SIZING,
    SHOP_DISPATCH,
    STRATEGY_IMPORT,
    STRATEGY_PULL,
    STRATEGY_DECISION,
    STRATEGY_BACKTEST,
)
JOB_KINDS: JobKinds = {kind.name: kind for kind in _KINDS}
