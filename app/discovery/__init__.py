"""From events to a model, and from events and a model to the live state."""

from app.discovery.fitting import censored_quantiles
from app.discovery.learning import Discovery, Report, discover
from app.discovery.outcomes import Outcomes, outcomes_of
from app.discovery.placement import closing_times, live_state

__all__ = [
    "Discovery",
    "Outcomes",
    "Report",
    "censored_quantiles",
    "closing_times",
    "discover",
    "live_state",
    "outcomes_of",
]
