"""From events to a model, and from events and a model to the live state."""

from app.discovery.drift import Drift, drift_of
from app.discovery.fitting import censored_quantiles
from app.discovery.learning import discover
from app.discovery.outcomes import Outcomes, outcomes_of
from app.discovery.placement import closing_times, live_state
from app.discovery.refreshing import Refresh, refresh
from app.discovery.report import Discovery, Report

__all__ = [
    "Discovery",
    "Drift",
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
