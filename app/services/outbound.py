"""The allowlist for outbound calls (SSRF protection): users choose URLs, the operator the hosts."""

import httpx

from app.core.errors import InvalidInput
from app.settings import Settings

_USUAL_PORTS = {"http": 80, "https": 443}


def require_allowed(settings: Settings, url: str) -> httpx.URL:
    """Checks a URL; do so before every call, as the list may shrink. Call the result, with no redirects."""
    try:
        address = httpx.URL(url)
        host = address.raw_host.decode().lower()
    except (httpx.InvalidURL, UnicodeError) as error:
        raise InvalidInput(f"the URL cannot be read: {error}") from None
    if address.scheme not in _USUAL_PORTS or not host:
        raise InvalidInput("the URL must begin with http:// or https:// and a host")
    if address.userinfo:
        raise InvalidInput("the URL must not hold a user name or a password")
    port = _USUAL_PORTS[address.scheme] if address.port is None else address.port
    if not 0 < port < 2**16:
        raise InvalidInput("the URL's port must lie between 1 and 65535")
    host = f"[{host}]" if ":" in host else host
    entries = [entry.strip() for entry in settings.allowed_hosts.lower().split(",")]
    if not any(_covers(entry, name) for entry in entries for name in (host, f"{host}:{port}")):
        raise InvalidInput(
            f"{host}:{port} is not among the hosts that this service may call; "
            "its operator can add it to ORDERTWIN_ALLOWED_HOSTS"
        )
    return address


def _covers(entry: str, name: str) -> bool:
    return name.endswith(entry[1:]) if entry.startswith("*.") else name == entry
