"""Calls go only to receivers that the test has started on loopback. The other tests just judge text."""

import asyncio
import socket
import ssl
import sys

import httpx
import pytest
import trustme

from app.core.errors import InvalidInput
from app.services.outbound import AllowlistTransport, AsyncAllowlistTransport, may_connect, require_allowed
from app.settings import Settings
from tests.receivers import receiving

SETTINGS = Settings(allowed_hosts="Erp.example, hooks.example:443, *.plant.example, [::1]:8001")


@pytest.mark.parametrize(
    "url",
    ["http://ERP.example:8000/a", "https://hooks.example/", "https://a.b.plant.example", "http://[::1]:8001"],
)
def test_a_listed_host_is_allowed(url):
    assert require_allowed(SETTINGS, url) == url


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("http://hooks.example/", "hooks.example:80 is not among"),
        ("https://otherplant.example", "ORDERTWIN_ALLOWED_HOSTS"),
        ("https://erp.example.other.example", "ORDERTWIN_ALLOWED_HOSTS"),
        ("https://ann:secret@erp.example", "user name"),
        ("ftp://erp.example", "http://"),
        ("http://erp.example:port", "cannot be read"),
        ("http://erp.example:70000", "port"),
    ],
)
def test_any_other_is_refused_with_the_cause(url, cause):
    with pytest.raises(InvalidInput, match=cause):
        require_allowed(SETTINGS, url)


def test_by_default_no_host_is_allowed():
    with pytest.raises(InvalidInput, match="not among"):
        require_allowed(Settings(), "https://erp.example")


@pytest.mark.parametrize(
    ("listed", "host", "address", "is_allowed"),
    [
        ("*.example", "a.example", "192.0.3.1", True),
        ("*.example", "a.example", "10.1.2.3", False),
        ("*.example", "a.example", "::ffff:10.1.2.3", False),
        ("*.example", "a.example", "64:ff9b::a01:203", False),
        ("*.example, 10.1.0.0/16", "a.example", "10.1.2.3", True),
        ("*.example, 10.1.0.0/16", "a.example", "10.2.2.3", False),
        ("erp.example:443", "erp.example", "10.1.2.3", True),
        ("erp.example", "erp.example", "fd12::1", True),
        ("erp.example", "erp.example", "fe80::1", False),
        ("erp.example", "erp.example", "0.0.0.0", False),
        ("erp.example", "erp.example", "::1", False),
        ("erp.example, [::1]:443", "erp.example", "::1", True),
        ("erp.example, [::1]:80", "erp.example", "::1", False),
        ("localhost", "localhost", "127.0.0.1", True),
    ],
)
def test_an_internal_address_needs_more_than_a_listed_name(listed, host, address, is_allowed):
    assert may_connect(Settings(allowed_hosts=listed), host, 443, address) == is_allowed


@pytest.fixture
def dns(monkeypatch):
    """The addresses of `erp.example`, a list for each lookup in turn."""
    answers, real = [], socket.getaddrinfo

    def resolve(host, *arguments, **options):
        addresses = answers.pop(0) if host == "erp.example" else [host]
        assert all(address.startswith("127.") for address in addresses)
        return [entry for address in addresses for entry in real(address, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return answers


@pytest.fixture(params=["sync", "async"])
def post(request):
    """It follows redirects, which the service's clients do not, to show that the transport checks each."""

    def plainly(url, listed):
        transport = AllowlistTransport(Settings(allowed_hosts=listed))
        with httpx.Client(transport=transport, trust_env=False, follow_redirects=True) as client:
            return client.post(url, content=b"news")

    async def awaited(url, listed):
        transport = AsyncAllowlistTransport(Settings(allowed_hosts=listed))
        async with httpx.AsyncClient(transport=transport, trust_env=False, follow_redirects=True) as client:
            return await client.post(url, content=b"news")

    return plainly if request.param == "sync" else lambda *terms: asyncio.run(awaited(*terms))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, loopback has only one address")
def test_a_name_is_called_only_at_the_address_that_was_checked(dns, post):
    with receiving() as unlisted, receiving("127.0.0.2", unlisted.server_port) as listed:
        url = f"http://erp.example:{listed.server_port}"
        dns[:] = [["127.0.0.1"]]
        with pytest.raises(InvalidInput, match=r"internal address 127\.0\.0\.1.*ALLOWED_HOSTS"):
            post(url, "erp.example, 127.0.0.2")
        dns[:] = [["127.0.0.1", "127.0.0.3", "127.0.0.2"], ["127.0.0.1"]]  # nothing listens at the second
        assert post(url, "erp.example, 127.0.0.2/31").status_code == 204
    assert [(body, headers["Host"]) for body, headers in listed.calls] == [
        (b"news", url.removeprefix("http://"))
    ]
    assert unlisted.calls == []


def test_a_redirect_cannot_leave_the_list(post):
    with receiving() as listed, receiving() as unlisted:
        listed.answers[:] = [(307, {"Location": unlisted.url})]
        with pytest.raises(InvalidInput, match="not among"):
            post(listed.url, listed.host)
    assert (len(listed.calls), unlisted.calls) == (1, [])


def test_the_certificate_is_checked_against_the_name(dns, post, monkeypatch):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    monkeypatch.setattr("app.services.outbound._tls", lambda: trusting)

    def call(certified):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert(certified).configure_cert(tls)
        dns[:] = [["127.0.0.1"]]
        with receiving(tls=tls) as receiver:
            return post(f"https://erp.example:{receiver.server_port}", "erp.example, 127.0.0.1")

    assert call("erp.example").status_code == 204
    with pytest.raises(httpx.ConnectError, match="certificate"):
        call("127.0.0.1")
