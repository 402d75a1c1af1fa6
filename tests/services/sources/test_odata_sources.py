"""What a real OData server will not do on demand. `tests/sources` has the rest."""

import json
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qs

import pytest

from app.services.sources.tables import Budget
from tests.following import PASSWORD


class Scripted(BaseHTTPRequestHandler):
    """Gives the server's `answers` in turn: a document, or a status with headers and a document."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        self.server.calls.append((self.path, self.headers["authorization"], parse_qs(body)))
        self.server.requests.append((self.command, self.headers, body))
        answer = self.server.answers.pop(0)
        status, headers, document = answer if isinstance(answer, tuple) else (200, {}, answer)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(document if isinstance(document, bytes) else json.dumps(document).encode())

    do_POST = do_PATCH = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def serve():
    def serve(*answers, address="127.0.0.1"):
        server = cleanup.enter_context(ThreadingHTTPServer((address, 0), Scripted))
        server.answers, server.calls, server.url = [*answers], [], f"http://{address}:{server.server_port}"
        server.requests = []
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        cleanup.callback(server.shutdown)
        return server

    with ExitStack() as cleanup:
        yield serve


def page(number, link=None):
    order = {"Order": f"A{number}", "OrderDate": "2026-01-05", "ShipDate": "2026-01-07"}
    return {"value": [order]} | ({"@odata.nextLink": link} if link else {})


def follow(follower, server, **more):
    login = {"user": "twin", "password": PASSWORD}
    follower.put(
        type="odata", url=f"{server.url}/erp?client=100", tables={"orders": "Orders"}, **login, **more
    )


def test_it_waits_as_asked_and_renews_a_token_that_has_expired(follower, serve, monkeypatch):
    monkeypatch.setattr(Budget, "wait", lambda _, seconds: pauses.append(seconds))
    pauses, tokens = [], serve((401, {}, {}), {"access_token": "one"}, {"access_token": "two"})
    server = serve((429, {"Retry-After": "7"}, {}), page(1, "Orders?$skiptoken=1"), (401, {}, {}), page(2))
    follow(follower, server, token_url=tokens.url, scope="orders")
    follower.pull()
    assert (pauses, [*follower.steps()]) == ([7], ["A1", "A2"])
    assert server.calls[-1][:2] == ("/erp/Orders?$skiptoken=1&client=100", "Bearer two")
    by_form, by_header, _ = tokens.calls
    assert by_form[2]["client_secret"] == [PASSWORD] and by_header[1].startswith("Basic ")
    assert by_header[2] == {"grant_type": ["client_credentials"], "scope": ["orders"]}


def test_links_redirects_and_token_addresses_pass_the_allow_list(follower, serve):
    barred = serve(address="127.0.0.2")
    for answer in (page(1, f"{barred.url}/more"), (302, {"Location": barred.url}, {})):
        follow(follower, serve(answer))
        assert "ORDERTWIN_ALLOWED_HOSTS" in follower.failure()
    follow(follower, barred, status=422)
    follow(follower, serve(), token_url=barred.url, status=422)
    follow(follower, serve(), token_url=serve((307, {"Location": barred.url}, {})).url)
    assert "answered 307" in follower.failure()
    assert (barred.calls, follower.steps()) == ([], {})


def test_the_login_stays_with_its_own_server(follower, serve):
    other = serve(page(2), page(3))
    follow(follower, own := serve(page(1, other.url), (302, {"Location": other.url}, {})))
    follower.pull()
    follower.pull(mode="add")
    assert all(call[1] for call in own.calls) and [call[1] for call in other.calls] == [None, None]


def test_version_2_with_offsets_and_a_paged_expansion(follower, serve):
    def items(product, link=None):
        return {"results": [{"__metadata": {}, "Material": product, "Quantity": "2.000"}], "__next": link}

    order = {
        "Order": "0001",
        "OrderDate": "/Date(1767571200000)/",
        "ShipDate": "/Date(1767780000000+0060)/",  # 10:00 on a clock that is an hour ahead
        "Partner": {"__deferred": {"uri": "x"}},
        "Items": items("Bolt", "Orders('1')/Items?$skiptoken=1"),
    }
    follow(follower, serve({"d": {"results": [order]}}, {"d": items("Nut")}), timezone="America/New_York")
    follower.pull()
    assert follower.steps() == {
        "0001": {"OrderDate": "2026-01-05T05:00:00Z", "ShipDate": "2026-01-07T09:00:00Z"}
    }
    assert follower.lines("0001") == [("Bolt", 2), ("Nut", 2)]


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ([(400, {}, {"error": {"message": {"value": f"No {PASSWORD} here"}}})], "answered 400: No *** here"),
        ([(200, {"Content-Type": "text/html"}, b"<html>Log in")], "text/html that is not JSON"),
        ([{"Order": "A1"}], "no list of entities"),
        ([page(1, "Orders")], "leads back"),
        ([page(1, "Orders?p=2"), (503, {"Retry-After": "86400"}, {})], "answered 503"),
    ],
)
def test_a_service_that_misbehaves_changes_nothing(follower, serve, answers, message):
    follow(follower, serve(*answers))
    assert message in follower.failure() and follower.steps() == {}


def test_a_patch_has_sap_s_token_its_cookie_and_after_a_conflict_the_new_etag(follower, serve):
    def entity(tag):
        headers = {"x-csrf-token": f"token{tag}", "Set-Cookie": f"session={tag}"}
        return 200, headers, {"d": {"__metadata": {"etag": f'W/"{tag}"'}}}

    orders = {"value": [*page(1)["value"], {"Order": "O'N/2", "OrderDate": "2026-01-07", "ShipDate": None}]}
    conflict = 412, {}, {"error": {"message": {"value": "Changed by another user"}}}
    server = serve(orders, entity(1), conflict, entity(2), (204, {}, b""))
    back = {"path": "Orders('{order_id}')", "fields": {"Twin": "p90_on"}}
    follower.put(
        type="odata", url=f"{server.url}/s?sap-client=100", tables={"orders": "Orders"}, write_back=back
    )
    follower.draw(60, "OrderDate", "ShipDate")
    follower.refresh()
    follower.write("failed")
    assert "412: Changed by another user" in follower.get("sources/erp")["failed_writes"][0]["error"]
    assert follower.write()["written"] == 1
    (_, asked, _), (method, sent, body) = server.requests[-2:]
    assert (method, server.calls[-1][0]) == ("PATCH", "/s/Orders('O%27%27N%2F2')?sap-client=100")
    assert (asked["x-csrf-token"], sent["x-csrf-token"], sent["cookie"]) == ("Fetch", "token2", "session=2")
    assert (sent["if-match"], json.loads(body)) == ('W/"2"', {"Twin": "/Date(1767916800000)/"})  # 9 January
