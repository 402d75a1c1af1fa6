"""The transports of a simulated plant's reports: MQTT, or a twin's REST routes. Both retry with backoff."""

import logging
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any
from uuid import uuid4

import httpx

from app.core.errors import InvalidInput
from app.live.broker import BrokerConnection, BrokerUnavailable, Message
from app.live.plant import Report, target_of
from app.live.topics import covering, is_covered
from app.process.model import Model
from app.settings import Settings

_log = logging.getLogger(__name__)
_RETRY_DELAYS = (0.25, 0.5, 1, 2, 4, 8, 15, 15, 15)
"""Between attempts. The plant stands still meanwhile, and then catches up."""
_MOST_IN_A_POST = 5000


class MqttTransport:
    """The plant's connection to the broker. A report may be sent twice, which changes nothing in a twin."""

    def __init__(self, settings: Settings, prefix: str, filters: Collection[str]) -> None:
        self._settings, self._prefix, self._filters = settings, prefix, covering(filters)
        self._link: BrokerConnection | None = self._connect()

    def _connect(self) -> BrokerConnection:
        link = BrokerConnection(self._settings, f"plant-{uuid4().hex[:16]}", persistent=False)
        if refused := link.subscribe(self._filters):
            link.close()
            raise InvalidInput(f"the MQTT broker refuses to subscribe us to {', '.join(sorted(refused))}")
        return link

    def send(self, reports: Sequence[Report]) -> None:
        messages = [(f"{self._prefix}/{target_of(r)}", r.model_dump_json(exclude=_unset(r))) for r in reports]
        self._with_retries(lambda link: link.publish(messages))

    def receive(self) -> list[Message]:
        """Incoming messages, except the plant's own reports, which would feed back for ever."""

        def take(link: BrokerConnection) -> list[Message]:
            link.acknowledge(messages := link.receive(0))
            return messages

        return [m for m in self._with_retries(take) if m.topic.rpartition("/")[0] != self._prefix]

    def _with_retries(self, action: Callable[[BrokerConnection], Any]) -> Any:
        for pause in (*_RETRY_DELAYS, None):
            try:
                self._link = self._link or self._connect()
                return action(self._link)
            except BrokerUnavailable as error:
                self.close()
                if pause is None:
                    raise
                _log.warning("%s; trying again.", error)
                time.sleep(pause)
        return None

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = None


class RemoteTwin:
    """A twin of any running service, such as `http://127.0.0.1:8000/v1/twins/shop`."""

    def __init__(self, url: str, key: str | None) -> None:
        if not url.startswith(("http://", "https://")) or "/v1/twins/" not in url:
            raise InvalidInput("a twin's URL looks like http://127.0.0.1:8000/v1/twins/NAME")
        self._url = url.rstrip("/")
        self._client = httpx.Client(headers={"X-API-Key": key} if key else {}, trust_env=False, timeout=60)

    def exists(self) -> bool:
        return self._call("GET", "", pauses=(), tolerate=404).is_success

    def create(self, model: Model, timezone: str, *, replay: bool, prefix: str | None) -> None:
        """Creates the twin with its model and, given a `prefix`, the topic rule for the plant's reports."""
        self._call("PUT", "", {"timezone": timezone, "clock": "replay" if replay else "live"})
        self._call("PUT", "/model", model.model_dump(mode="json", exclude_none=True))
        if prefix:
            self._call("PUT", "/topics", {"rules": [{"topic": f"{prefix}/{{target}}"}]})

    def is_subscribed(self, topic_filter: str) -> bool:
        """Whether the service's bridge would get a message now, for all that can be told."""
        response = self._client.get(f"{self._url.rpartition('/twins/')[0]}/mqtt")
        if not response.is_success:  # a key that is bound to the twin may not ask
            return True
        bridges = response.json()["bridges"]
        cover = {one for bridge in bridges if bridge["connected"] for one in bridge["subscriptions"]}
        return is_covered(topic_filter, cover)

    def send(self, reports: Sequence[Report]) -> None:
        bodies: dict[tuple[str, str], list[Any]] = {}
        for report in reports:
            where = {"arrival": ("/arrivals", "orders"), "event": ("/events", "events")}
            route = where.get(target_of(report), ("/conditions", "conditions"))
            bodies.setdefault(route, []).append(report.model_dump(mode="json", exclude=_unset(report)))
        for (path, field), entries in sorted(bodies.items()):
            for first in range(0, len(entries), _MOST_IN_A_POST):
                self._call("POST", path, {field: entries[first : first + _MOST_IN_A_POST]})

    def _call(
        self,
        method: str,
        path: str,
        body: object = None,
        pauses: Sequence[float] = _RETRY_DELAYS,
        tolerate: int = 0,
    ) -> httpx.Response:
        try:
            response = self._client.request(method, self._url + path, json=body)
        except (httpx.TransportError, httpx.InvalidURL) as error:
            fault, may_pass = f"the twin cannot be reached ({error})", True
        else:
            if response.is_success or response.status_code == tolerate:
                return response
            is_problem = response.headers.get("content-type") == "application/problem+json"
            fault = f"the twin answers {response.status_code}" + (
                f": {response.json()['detail']}" if is_problem else ""
            )
            may_pass = response.is_server_error or response.status_code == httpx.codes.TOO_MANY_REQUESTS
        if not (may_pass and pauses):
            raise InvalidInput(fault)
        _log.warning("%s; trying again.", fault)
        time.sleep(pauses[0])
        return self._call(method, path, body, pauses[1:], tolerate)

    def close(self) -> None:
        self._client.close()


def _unset(report: Report) -> set[str]:
    """Null is left out, but for a field in which it means "as in the model"."""
    fields = type(report).model_fields
    return {name for name, value in report if value is None and not fields[name].is_required()}
