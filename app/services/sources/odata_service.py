"""Connects to the OData service of a source: logs in, and waits when the service asks for that."""

import json
import re
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from typing import Any
from urllib.parse import urljoin

import httpx

from app.core.errors import InvalidInput
from app.services.outbound import AllowlistTransport, require_allowed, retry_after
from app.services.sources.documents import Source
from app.services.sources.tables import Budget, SourceFailed, SourceRefused
from app.settings import Settings

_BUSY = (429, 502, 503, 504)
_MOST_TRIES = 6
_SECRET_OPTION = re.compile(r"pass|secret|token|key|^sig", re.IGNORECASE)


def service_address(settings: Settings, source: Source) -> httpx.URL:
    """The root of the service, if the operator allows it and the address of its tokens."""
    urls = [require_allowed(settings, url) for url in filter(None, (source.url, source.token_url))]
    if option := next((name for url in urls for name in url.params if _SECRET_OPTION.search(name)), None):
        raise InvalidInput(f"a URL is shown to readers, so it cannot hold {option!r}; use user and password")
    return urls[0]


@contextmanager
def connect_service(settings: Settings, source: Source, budget: Budget) -> Iterator["ODataService"]:
    """A session that keeps its cookies. Every address that it calls passes the allow-list, redirects too."""
    root, transport = service_address(settings, source), AllowlistTransport(settings)
    with httpx.Client(transport=transport, trust_env=False, headers={"Accept": "application/json"}) as client:
        yield ODataService(client, root, source, budget)


class ODataService:
    """The login goes to the host of the source's `url` alone, wherever a link or a redirect points."""

    def __init__(self, client: httpx.Client, root: httpx.URL, source: Source, budget: Budget) -> None:
        self._client, self._root, self._source, self._budget = client, root, source, budget
        self._token: str | None = None

    def address(self, path: str, base: str | None = None) -> str:
        """Of a path from the root, or of a link on the page `base`. It keeps options such as `sap-client`."""
        root, _, options = str(self._root).partition("?")
        url = urljoin(base or f"{root.rstrip('/')}/", path.strip().replace("#", "%23"))
        for option in filter(None, options.split("&")):
            if not re.search(rf"[?&]{re.escape(option.partition('=')[0])}=", url):
                url += ("&" if "?" in url else "?") + option
        return url

    def get(self, url: str) -> Any:
        """The JSON at an address. Fractions keep their digits."""
        return parsed(self.request("GET", url))

    def request(
        self, method: str, url: str, headers: dict[str, str] | None = None, **body: Any
    ) -> httpx.Response:
        """The service's answer if it is a success. Anything else raises `SourceFailed`."""

        def send() -> httpx.Response:
            return self._send(method, url, self._login(url) | (headers or {}), **body)

        response = send()
        if response.status_code == 401 and self._token:  # it may have expired between two pages
            self._token = None
            response = send()
        return self._successful(response)

    def _login(self, url: str) -> dict[str, str]:
        source, target = self._source, _readable(url)
        if not source.user or (target.scheme, target.netloc) != (self._root.scheme, self._root.netloc):
            return {}
        if not source.token_url:
            return _basic(source)
        self._token = self._token or self._new_token(source.token_url)
        return {"Authorization": f"Bearer {self._token}"}

    def _new_token(self, url: str) -> str:
        """RFC 6749 lets a client log in by form or by header, and servers differ in which they take."""
        source = self._source
        form = {"grant_type": "client_credentials"} | ({"scope": source.scope} if source.scope else {})
        login = {"client_id": source.user, "client_secret": source.password}
        response = self._send("POST", url, {}, data=form | login)
        if response.status_code in (400, 401):
            response = self._send("POST", url, _basic(source), data=form)
        match parsed(self._successful(response)):
            case {"access_token": str(token)} if re.fullmatch(r"[!-~]+", token):
                return token
        raise SourceFailed(f"{_place(response.url)} sent no access_token; check token_url")

    def _send(self, method: str, url: str, headers: dict[str, str], **body: Any) -> httpx.Response:
        for tries in range(1, _MOST_TRIES + 1):
            response = self._send_once(method, url, headers, **body)
            pause = retry_after(response.headers.get("retry-after", "")) or 2 ** (tries - 2)
            if (
                response.status_code not in _BUSY
                or tries == _MOST_TRIES
                or pause > self._budget.seconds_left()
            ):
                break
            self._budget.wait(pause)
        return response

    def _send_once(self, method: str, url: str, headers: dict[str, str], **body: Any) -> httpx.Response:
        """Only a GET follows a redirect, which would otherwise take a secret or a change elsewhere."""
        timeout = httpx.Timeout(left := self._budget.seconds_left(), connect=min(left, 10))
        options: dict[str, Any] = {
            "headers": headers,
            "timeout": timeout,
            "follow_redirects": method == "GET",
        }
        try:
            with self._client.stream(method, _readable(url), **options, **body) as response:
                content = bytearray()
                for chunk in response.iter_bytes():
                    content += chunk
                    self._budget.require_room(len(content))
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            self._budget.seconds_left()
            cause = str(error) or type(error).__name__
            raise SourceFailed(f"{_place(_readable(url))} does not answer: {cause}") from None
        response.headers.pop("content-encoding", None)
        return httpx.Response(
            response.status_code, headers=response.headers, content=bytes(content), request=response.request
        )

    def _successful(self, response: httpx.Response) -> httpx.Response:
        if response.is_success:
            return response
        said = "check user and password" if response.status_code == 401 else response.reason_phrase
        with suppress(SourceFailed):
            match parsed(response):
                case {"error": {"message": {"value": str(said)} | str(said)}} | {
                    "error_description": str(said)
                }:
                    pass
        said = self._source.without_secrets(said.replace(self._token or "\0", "***"))[:500]
        failure = SourceFailed if response.status_code in (401, *_BUSY) else SourceRefused
        raise failure(f"{_place(response.url)} answered {response.status_code}: {said}")


def _basic(source: Source) -> dict[str, str]:
    login = b64encode(f"{source.user}:{source.password or ''}".encode()).decode()
    return {"Authorization": f"Basic {login}"}


def _readable(url: str) -> httpx.URL:
    try:
        return httpx.URL(url)
    except httpx.InvalidURL as error:
        raise InvalidInput(f"an address cannot be read: {error}") from None


def _place(url: httpx.URL) -> str:
    return f"{url.netloc.decode()}{url.path}"


def parsed(response: httpx.Response) -> Any:
    """Its JSON, or else `SourceFailed`."""
    try:
        return json.loads(response.content, parse_float=Decimal)
    except (ValueError, RecursionError):
        kind = response.headers.get("content-type", "nothing")
        raise SourceFailed(f"{_place(response.url)} sent {kind} that is not JSON; check the URL") from None
