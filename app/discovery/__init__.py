"""From events to a model, and from events and a model to the live state."""

from app.discovery.learning import Discovery, Report, discover
from app.discovery.placement import closing_times, live_state

__all__ = ["Discovery", "Report", "closing_times", "discover", "live_state"]
