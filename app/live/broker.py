"""A connection to the MQTT broker that the settings name. It speaks MQTT 3.1.1, which every broker does."""

import ssl
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from app.core.errors import InvalidInput
from app.settings import Settings

_USUAL_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_KEEPALIVE = 30
_TIMEOUT = 10
_UNUSED_TOPIC = "ordertwin/nothing"


class BrokerUnavailable(InvalidInput):
    """The broker cannot be reached, refuses us, or has hung up. The message holds no password."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    packet_id: int = 0
    """Zero at QoS 0."""
    redelivered: bool = False
    retained: bool = False


class BrokerConnection:
    """One connection, served by the thread that calls it. After `BrokerUnavailable`, make a new one.

    So an acknowledgement never strays onto a later connection, where its number means another message.
    """

    def __init__(self, settings: Settings, client_id: str, *, persistent: bool) -> None:
        self.resumed = False
        """The broker has kept our subscriptions, and the messages for them."""
        self._client = _client(settings, client_id, persistent)
        self._inbox: list[Message] = []
        self._connack: ReasonCode | None = None
        self._answers: dict[int | None, list[ReasonCode]] = {}
        self._unconfirmed = 0
        self._client.on_connect = self._on_connect
        self._client.on_message = self._on_message
        self._client.on_publish = self._on_publish
        self._client.on_subscribe = self._client.on_unsubscribe = self._on_answer
        self._connect(*address_of(settings))

    def _connect(self, host: str, port: int) -> None:
        try:
            self._client.connect(host, port, _KEEPALIVE)
            self._wait_until(lambda: self._connack is not None)
        except (OSError, BrokerUnavailable) as error:
            self.close()
            cause = self._connack if self._connack is not None else error
            raise BrokerUnavailable(
                f"cannot connect to the MQTT broker at {host} port {port}: {cause}"
            ) from None

    def subscribe(self, filters: Iterable[str]) -> set[str]:
        """At QoS 1. Returns the filters that the broker refused."""
        asked = {self._client.subscribe(one, qos=1)[1]: one for one in sorted(filters)}
        for mid in asked:
            self._answers.pop(mid, None)  # packet ids come round again
        self._wait_until(lambda: asked.keys() <= self._answers.keys())
        return {one for mid, one in asked.items() if self._answers.pop(mid)[0].is_failure}

    def unsubscribe(self, filters: Iterable[str]) -> None:
        for one in filters:
            self._client.unsubscribe(one)

    def backlog(self) -> Iterator[list[Message]]:
        """Yields the messages that the broker kept for us, in batches. Acknowledge each batch.

        A dummy unsubscribe marks the end: the backlog is what the broker sends before it answers that.
        """
        marker, deadline = self._client.unsubscribe(_UNUSED_TOPIC)[1], time.monotonic() + _TIMEOUT
        while marker not in self._answers and time.monotonic() < deadline:
            if messages := self.receive(0.1):
                yield messages

    def receive(self, timeout: float, most: int = 500) -> list[Message]:
        """Returns up to about `most` messages, waiting at most `timeout` seconds for the first."""
        self._serve(0 if self._inbox else timeout)
        known = 0
        while known < len(self._inbox) < most:
            known = len(self._inbox)
            self._serve(0)
        messages, self._inbox = self._inbox, []
        return messages

    def acknowledge(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if message.packet_id:
                self._client.ack(message.packet_id, 1)

    def publish(self, messages: Iterable[tuple[str, str]]) -> None:
        """Topics and payloads, at QoS 1. It returns when the broker has them all."""
        for topic, payload in messages:
            self._unconfirmed += 1
            self._client.publish(topic, payload, qos=1)
            self._wait_until(lambda: self._unconfirmed < self._client.max_inflight_messages)
        self._wait_until(lambda: not self._unconfirmed)

    def close(self) -> None:
        self._client.disconnect()

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _TIMEOUT
        while not is_done():
            if time.monotonic() > deadline:
                raise BrokerUnavailable("the MQTT broker does not answer")
            self._serve(0.1)

    def _serve(self, timeout: float) -> None:
        if not self._client.socket() or self._client.loop(timeout) != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise BrokerUnavailable("the MQTT broker has closed the connection")

    def _on_connect(self, _c: Client, _u: Any, flags: ConnectFlags, code: ReasonCode, _p: Any) -> None:
        self._connack, self.resumed = code, flags.session_present

    def _on_message(self, _c: Client, _u: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic.replace("\0", "\N{REPLACEMENT CHARACTER}")
        except UnicodeDecodeError:  # the protocol forbids both, but a lax broker would send it for ever
            topic = "\N{REPLACEMENT CHARACTER}"
        flags = bool(message.dup), bool(message.retain)
        self._inbox.append(Message(topic, bytes(message.payload), message.mid if message.qos else 0, *flags))

    def _on_answer(self, _c: Client, _u: Any, mid: int, codes: list[ReasonCode], _p: Any) -> None:
        self._answers[mid] = codes

    def _on_publish(self, *_: Any) -> None:
        self._unconfirmed -= 1


def address_of(settings: Settings) -> tuple[str, int]:
    if not settings.mqtt_url:
        raise InvalidInput("no MQTT broker is configured; set ORDERTWIN_MQTT_URL, such as mqtt://localhost")
    try:
        url = urlsplit(settings.mqtt_url)
        if url.hostname:
            return url.hostname, url.port or _USUAL_PORTS[url.scheme]
    except ValueError:
        pass
    raise InvalidInput("ORDERTWIN_MQTT_URL needs a host and at most a port, such as mqtts://broker:8883")


def check_settings(settings: Settings) -> None:
    """Raises `InvalidInput` for MQTT settings that no retry could mend. It does not connect."""
    _client(settings, settings.mqtt_client_id, persistent=True)


def _client(settings: Settings, client_id: str, persistent: bool) -> Client:
    address_of(settings)
    url = urlsplit(settings.mqtt_url or "")
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=not persistent,
        transport="websockets" if url.scheme.startswith("ws") else "tcp",
        reconnect_on_failure=False,
        manual_ack=True,
    )
    client.ws_set_options(path=url.path or "/mqtt")
    if username := settings.mqtt_username or unquote(url.username or ""):
        client.username_pw_set(username, settings.mqtt_password or unquote(url.password or "") or None)
    if url.scheme in ("mqtts", "wss"):
        client.tls_set_context(_tls(settings))
    elif settings.mqtt_ca_file or settings.mqtt_cert_file:
        raise InvalidInput("certificates are set, but ORDERTWIN_MQTT_URL has no TLS; use mqtts:// or wss://")
    return client


def _tls(settings: Settings) -> ssl.SSLContext:
    variables = "ORDERTWIN_MQTT_CA_FILE"
    try:
        context = ssl.create_default_context(cafile=settings.mqtt_ca_file)
        if settings.mqtt_cert_file:
            variables = "ORDERTWIN_MQTT_CERT_FILE and ORDERTWIN_MQTT_KEY_FILE"
            context.load_cert_chain(settings.mqtt_cert_file, settings.mqtt_key_file, password="")
    except OSError as error:
        raise InvalidInput(f"{variables} must name PEM files that can be read: {error.strerror}") from None
    return context
