"""Warns that an answer about the present may lack data, because a feed or a source is down or silent."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from app.store.sources import StoredSource, list_sources
from app.store.twins.feeds import find_feed
from app.store.twins.twins import Twin

_EFFECT = "so this answer may miss what has happened in the plant"
_OVERDUE_AFTER = timedelta(hours=1)
"""A scheduled pull may wait behind other jobs, and takes time itself."""


def feed_warnings(db: Connection, twin: Twin) -> list[str]:
    """One for each source in trouble, and for the MQTT feed."""
    warnings = []
    for source in list_sources(db, twin.id):
        if source_trouble(source):
            since = f"since {_local(source.pulled_at, twin)}" if source.pulled_at else "yet"
            warnings.append(
                f"The twin's source {source.name!r} has not been read {since}, so this answer may miss "
                f"orders and stock. GET /v1/twins/{twin.name}/sources/{source.name} says why."
            )
    return warnings + _mqtt_warnings(db, twin)


def source_trouble(source: StoredSource) -> str | None:
    """Why the twin may be behind its source. A pull that dies with its worker leaves no error."""
    if source.error is None and source.due_at and datetime.now(UTC) - source.due_at > _OVERDUE_AFTER:
        return "a scheduled pull is overdue; check the scheduler, the workers and the twin's jobs"
    return source.error


def _local(instant: datetime, twin: Twin) -> str:
    return f"{instant.astimezone(ZoneInfo(twin.timezone)):%Y-%m-%d %H:%M %Z}"


def _mqtt_warnings(db: Connection, twin: Twin) -> list[str]:
    feed = find_feed(db, twin.id)
    if feed is None:
        return []
    if feed.up_until is None:
        # The plant simulator gives its replay twin a topic rule even when it publishes over REST.
        advice = "Set ORDERTWIN_MQTT_URL, or see GET /v1/mqtt."
        return [f"The twin's MQTT feed is not connected, {_EFFECT}. {advice}"] if twin.clock == "live" else []
    if feed.up_until <= feed.now:
        since = _local(feed.up_until, twin)
        return [f"The twin's MQTT feed has been down since {since}, {_EFFECT}. GET /v1/mqtt says why."]
    if feed.now - feed.heard_at > feed.stale_after:
        since = _local(feed.heard_at, twin)
        return [
            f"The twin's MQTT feed is stale: it has brought no usable message since {since}, "
            f"{_EFFECT}. Check the publishers and the dead letters, or raise stale_after in the topic rules."
        ]
    return []
