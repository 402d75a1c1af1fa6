"""Warns that an answer about the present may lack data, because the twin's feed is down or silent."""

from datetime import datetime
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from app.store.twins.feeds import find_feed
from app.store.twins.twins import Twin

_EFFECT = "so this answer may miss what has happened in the plant"


def feed_warnings(db: Connection, twin: Twin) -> list[str]:
    def local(instant: datetime) -> str:
        return f"{instant.astimezone(ZoneInfo(twin.timezone)):%Y-%m-%d %H:%M %Z}"

    feed = find_feed(db, twin.id)
    if feed is None:
        return []
    if feed.up_until is None:
        # The plant simulator gives its replay twin a topic rule even when it publishes over REST.
        advice = "Set ORDERTWIN_MQTT_URL, or see GET /v1/mqtt."
        return [f"The twin's MQTT feed is not connected, {_EFFECT}. {advice}"] if twin.clock == "live" else []
    if feed.up_until <= feed.now:
        since = local(feed.up_until)
        return [f"The twin's MQTT feed has been down since {since}, {_EFFECT}. GET /v1/mqtt says why."]
    if feed.now - feed.heard_at > feed.stale_after:
        return [
            f"The twin's MQTT feed is stale: it has brought no usable message since {local(feed.heard_at)}, "
            f"{_EFFECT}. Check the publishers and the dead letters, or raise stale_after in the topic rules."
        ]
    return []
