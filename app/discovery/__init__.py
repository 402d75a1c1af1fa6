"""Process mining: learns a simulation model from an event log, and finds the live state by token replay."""

from app.core.statistics import censored_quantiles
from app.discovery.drift import Drift, drift_of
from app.discovery.mining.discover import discover
from app.discovery.mining.refresh import Refresh, refresh
from app.discovery.mining.report import Discovery, Report
from app.discovery.state.outcomes import Outcomes, outcomes_of
from app.discovery.state.placement import closing_times, live_state
from app.process.endings import Endings

__all__ = [
    "Discovery",
    "Drift",
    "Endings",
    "Outcomes",
    "Refresh",
    "Report",
    "censored_quantiles",
    "closing_times",
    "discover",
    "drift_of",
    "live_state",
    "outcomes_of",
    "refresh",
]
