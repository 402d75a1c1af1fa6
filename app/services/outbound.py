"""The allowlist for outbound calls (SSRF protection): users choose URLs, the operator the hosts.

The transports here resolve a name once, check its addresses, and connect to one that has passed. So a name
that changes its address between the check and the call (DNS rebinding) gains nothing.
"""

import asyncio
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Any

import httpx

from app.core.errors import InvalidInput
from app.settings import Settings

_USUAL_PORTS = {"http": 80, "https": 443}
_NAT64 = ip_network("64:ff9b::/96")
_NEXT_ADDRESS_AFTER = 3.0
"""Seconds to connect, where the name has another address to try."""


def require_allowed(settings: Settings, url: str) -> httpx.URL:
    """Checks a URL as it is written. Call it through one of the transports, which check its address too."""
    try:
        address = httpx.URL(url)
        host = address.raw_host.decode().lower()
    except (httpx.InvalidURL, UnicodeError) as error:
        raise InvalidInput(f"the URL cannot be read: {error}") from None
    if address.scheme not in _USUAL_PORTS or not host:
        raise InvalidInput("the URL must begin with http:// or https:// and a host")
    if address.userinfo:
        raise InvalidInput("the URL must not hold a user name or a password")
    require_allowed_host(settings, host, _port_of(address))
    return address


def require_allowed_host(settings: Settings, host: str, port: int) -> None:
    """Checks a host as it is written, for any protocol. Connect to one of its `allowed_addresses`."""
    host = host.lower()
    if not 0 < port < 2**16:
        raise InvalidInput("the URL's port must lie between 1 and 65535")
    wildcards = tuple(entry[1:] for entry in _entries(settings) if entry.startswith("*."))
    spellings = _spellings(host, port)
    if not (_is_listed(settings, host, port) or any(name.endswith(wildcards) for name in spellings)):
        raise InvalidInput(
            f"{spellings[1]} is not among the hosts that this service may call; "
            "its operator can add it to ORDERTWIN_ALLOWED_HOSTS"
        )


def may_connect(settings: Settings, host: str, port: int, resolved: str) -> bool:
    """Whether an allowed `host` may be called at the IP address that it has resolved to."""
    address = _unwrapped(ip_address(resolved))
    if _is_listed(settings, str(address), port) or _is_listed(settings, resolved, port):
        return True
    if address.is_loopback:
        return f".{host}".endswith(".localhost")
    if address.is_link_local or address.is_unspecified or address.is_multicast or address.is_reserved:
        return False
    # An ERP is usually on the private network. But the operator has not seen each name under a wildcard.
    return address.is_global or _is_listed(settings, host, port)


def _entries(settings: Settings) -> list[str]:
    return [entry.strip() for entry in settings.allowed_hosts.lower().split(",")]


def _port_of(url: httpx.URL) -> int:
    return _USUAL_PORTS[url.scheme] if url.port is None else url.port


def _spellings(host: str, port: int) -> tuple[str, str]:
    name = f"[{host}]" if ":" in host else host
    return name, f"{name}:{port}"


def _is_listed(settings: Settings, host: str, port: int) -> bool:
    """By an entry of its own, or as an address in a listed network."""
    for entry in _entries(settings):
        with suppress(ValueError):
            if entry in _spellings(host, port) or ip_address(host) in ip_network(entry, strict=False):
                return True
    return False


def _unwrapped(address: IPv4Address | IPv6Address) -> IPv4Address | IPv6Address:
    if isinstance(address, IPv6Address) and (address.ipv4_mapped or address in _NAT64):
        return IPv4Address(address.packed[-4:])
    return address


def addresses_of(settings: Settings, url: httpx.URL) -> list[str]:
    """The `allowed_addresses` of a URL's host. If it has none at all, that is an error of httpx."""
    require_allowed(settings, str(url))
    try:
        return allowed_addresses(settings, url.raw_host.decode(), _port_of(url))
    except ConnectionError as error:
        raise httpx.ConnectError(str(error)) from None


def allowed_addresses(settings: Settings, host: str, port: int) -> list[str]:
    """Resolves an allowed host, and returns those of its IP addresses that may be called."""
    require_allowed_host(settings, host := host.lower(), port)
    try:
        found = [str(entry[4][0]) for entry in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)]
    except (OSError, UnicodeError) as error:
        raise ConnectionError(f"{host} cannot be resolved ({error})") from None
    if allowed := [address for address in dict.fromkeys(found) if may_connect(settings, host, port, address)]:
        return allowed
    raise InvalidInput(
        f"{host} resolves to the internal address {found[0]}, which this service may not call; "
        "its operator can add that address or its network to ORDERTWIN_ALLOWED_HOSTS"
    )


def _pinned(request: httpx.Request, addresses: Sequence[str]) -> list[httpx.Request]:
    """The request for each address. The `Host` header and the certificate's check still go by the name."""
    patient: dict[str, Any] = request.extensions | {"sni_hostname": request.url.raw_host.decode()}
    hasty = patient | {"timeout": patient.get("timeout", {}) | {"connect": _NEXT_ADDRESS_AFTER}}
    return [
        httpx.Request(
            request.method,
            request.url.copy_with(host=address),
            headers=request.headers,
            stream=request.stream,
            extensions=patient if address == addresses[-1] else hasty,
        )
        for address in addresses
    ]


class AllowlistTransport(httpx.HTTPTransport):
    """For a session with one server, whose name is resolved only once."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(verify=_tls())
        self._addresses = cache(lambda url: addresses_of(settings, url))

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        *others, last = _pinned(request, self._addresses(request.url))
        for attempt in others:
            with suppress(httpx.ConnectError, httpx.ConnectTimeout):
                return super().handle_request(attempt)
        return super().handle_request(last)


class AsyncAllowlistTransport(httpx.AsyncHTTPTransport):
    """For calls to many servers. No connection is reused, as its certificate was checked for one name."""

    def __init__(self, settings: Settings) -> None:
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
        super().__init__(verify=_tls(), limits=limits)
        self._settings = settings

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        addresses = await asyncio.to_thread(addresses_of, self._settings, request.url)
        *others, last = _pinned(request, addresses)
        for attempt in others:
            with suppress(httpx.ConnectError, httpx.ConnectTimeout):
                return await super().handle_async_request(attempt)
        return await super().handle_async_request(last)


def retry_after(header: str) -> float:
    """Seconds or an HTTP date, as RFC 9110 has it. Anything else counts as no header."""
    if header.isascii() and header.isdecimal():
        return float(header)
    try:
        date = parsedate_to_datetime(header)
        return max((date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 0)
    except (ValueError, OverflowError):
        return 0


@cache
def _tls() -> ssl.SSLContext:
    """The system's authorities, or those of SSL_CERT_FILE, as a company's own hosts often need."""
    return ssl.create_default_context()
