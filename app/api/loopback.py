"""Checks that a request is local: not from another machine, nor from another site in a local browser."""

from urllib.parse import urlsplit

from fastapi import Request

from app.services.keys import is_loopback


def why_not_local(request: Request) -> str | None:
    headers = request.headers
    host = headers.get("host", "").lower()
    if not (request.client and is_loopback(request.client.host)) or "forwarded" in headers:
        return "the request comes from another machine"
    if not is_loopback(_name_in(host)):
        return "the Host header is neither localhost nor a loopback address"
    if headers.get("origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}"):
        return "the Origin header names another site"
    # A page sends no Origin for an image or a script. Following a link is harmless.
    is_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
    if headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_link:
        return "the request comes from another site's page"
    return None


def _name_in(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
