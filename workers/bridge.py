"""The MQTT bridge: `python -m workers.bridge`. It subscribes to what the twins' rules name.

It also publishes the job shops' dispatch decisions.

A message is acknowledged only once it is committed. On any failure the bridge disconnects and starts afresh,
and the broker sends again what it has no acknowledgement for.
"""

import logging
import signal
import time
from contextlib import closing
from threading import Event

from sqlalchemy import Connection

from app.core.logs import start_logging
from app.live.broker import BrokerConnection, BrokerUnavailable
from app.live.topics import covering, is_covered
from app.services.backend import Backend
from app.services.jobshop.dispatches import publish_decisions
from app.services.live.messages import store_messages
from app.services.live.topics import all_rules, update_feeds
from app.settings import Settings
from app.store import live
from app.store.database import DATABASE_AWAY
from workers.heartbeat import start_heartbeat

_log = logging.getLogger(__name__)
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.25, 10.0
_READ_RULES_EVERY = 0.25
_REPORT_EVERY = 5.0


class Bridge:
    def __init__(self, backend: Backend) -> None:
        self.stopping = Event()
        self._backend, self._name = backend, backend.settings.mqtt_client_id
        self._pause = _SHORTEST_PAUSE
        self._error: str | None = None

    def run(self) -> None:
        while not self.stopping.is_set():
            try:
                with self._backend.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
                    try:
                        self._run_if_leader(db)
                    finally:
                        db.invalidate()  # the claim must end here, and not live on in the pool
            except DATABASE_AWAY:
                self._set_error("Postgres does not answer, so messages wait at the broker")
            self._back_off()

    def _run_if_leader(self, db: Connection) -> None:
        """Two bridges of one name would throw each other off the broker, so the second stands by."""
        if not live.claim_bridge(db, self._name):
            self._set_error(f"another bridge is running as {self._name!r}, so this one stands by")
            return
        while not self.stopping.is_set():
            try:
                with closing(BrokerConnection(self._backend.settings, self._name, persistent=True)) as link:
                    self._relay(db, link)
            except BrokerUnavailable as error:
                self._set_error(str(error))
                self._save_status(db, connected=False, error=str(error))
                self._back_off()
        self._save_status(db, connected=False, error="it was stopped")

    def _relay(self, db: Connection, link: BrokerConnection) -> None:
        if link.resumed:
            self._catch_up(link)
        kept = next((b.subscriptions for b in live.list_bridges(db) if b.client_id == self._name), [])
        subscriptions = _Subscriptions(link, set(kept))
        read_at = reported_at = -_REPORT_EVERY
        while not self.stopping.is_set():
            if (now := time.monotonic()) - read_at > _READ_RULES_EVERY:
                read_at = now
                filters = {rule.filter for rules in all_rules(db).values() for rule in rules}
                if subscriptions.follow(filters) or now - reported_at > _REPORT_EVERY:
                    reported_at = now
                    self._report(db, subscriptions)
            if messages := link.receive(_READ_RULES_EVERY):
                store_messages(self._backend, messages, resumed=subscriptions.unbroken)
                link.acknowledge(messages)
            publish_decisions(db, self._name, link.publish)
            self._pause = _SHORTEST_PAUSE

    def _catch_up(self, link: BrokerConnection) -> None:
        """Before subscribing, since amqtt marks its whole queue as retained, and adds what truly is."""
        for messages in link.backlog():
            queued = [message for message in messages if message.packet_id or not message.retained]
            store_messages(self._backend, queued, resumed=False)
            link.acknowledge(messages)

    def _report(self, db: Connection, subscriptions: "_Subscriptions") -> None:
        refused = ", ".join(sorted(subscriptions.refused))
        self._set_error(f"the broker refuses to subscribe us to {refused}" if refused else None)
        granted = sorted(subscriptions.granted)
        self._save_status(db, connected=True, subscriptions=granted, error=self._error)

    def _save_status(self, db: Connection, **status: object) -> None:
        live.save_bridge_status(db, self._name, **status)
        update_feeds(db, all_rules(db))

    def _set_error(self, error: str | None) -> None:
        if error and error != self._error:
            _log.warning("MQTT bridge: %s.", error)
        self._error = error

    def _back_off(self) -> None:
        self.stopping.wait(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)


class _Subscriptions:
    """Keeps one connection subscribed to what the rules name, and to nothing else."""

    def __init__(self, link: BrokerConnection, granted_before: set[str]) -> None:
        self.granted, self.refused = granted_before, set[str]()
        self.unbroken = link.resumed
        """No message at QoS 1 has been missed on the topics that were subscribed to last."""
        self._link = link
        self._filters: set[str] | None = None

    def follow(self, filters: set[str]) -> bool:
        """Whether anything had to change."""
        if filters == self._filters:
            return False
        wanted, is_first = covering(filters), self._filters is None
        is_kept = self._link.resumed or not is_first
        self.unbroken = is_kept and all(is_covered(one, self.granted) for one in wanted)
        # All are asked for on a new connection, for the retained messages that came at QoS 0 meanwhile.
        self.refused = self._link.subscribe(wanted if is_first else wanted - self.granted)
        self._link.unsubscribe(self.granted - wanted)
        self.granted, self._filters = wanted - self.refused, filters
        return True


def main() -> None:
    with closing(Backend(Settings())) as backend:
        start_logging(backend.settings)
        start_heartbeat(backend)
        bridge = Bridge(backend)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: bridge.stopping.set())
        bridge.run()


if __name__ == "__main__":
    main()
