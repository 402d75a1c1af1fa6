"""Reads a database URL as libpq does, and notices a connection that has been dropped silently."""

import re
from selectors import EVENT_READ, DefaultSelector
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlencode

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import ExecStatus

from app.core.errors import InvalidInput

PING_SECONDS = 5.0
"""How long Postgres may take to answer a ping before the connection is given up."""

# The system's own keepalive begins after two hours, long after a firewall has forgotten the connection.
_DEFAULTS = {
    "connect_timeout": "5",
    "keepalives_idle": "15",
    "keepalives_interval": "5",
    "keepalives_count": "6",
    "tcp_user_timeout": "60000",
}
# More lenient than libpq, which wants every `/`, `@` and `%` in a user name or a password encoded.
_LOGIN = re.compile(r"(?:(?P<user>[^:/]*)(?::(?P<password>[^@]*(?:@[^@/]*)*))?@)?(?P<place>.*)", re.DOTALL)


def connection_parameters(url: str) -> dict[str, Any]:
    """The keywords for `psycopg.connect`. What the URL says overrides our defaults."""
    address, *query = re.split(r"\?(?=\w+=|$)", url.partition("://")[2], maxsplit=1)
    parts = _LOGIN.fullmatch(address)
    assert parts
    login = {name: unquote(parts[name]) for name in ("user", "password") if parts[name]}
    options = parse_qsl("".join(query).replace("+", "%2B"))
    bare = f"postgresql://{parts['place']}?{urlencode(options, quote_via=quote)}"
    try:
        return _DEFAULTS | login | conninfo_to_dict(bare)
    except psycopg.ProgrammingError as error:
        cause = str(error).strip().replace(bare, "...")  # its query may hold a password
        raise InvalidInput(f"ORDERTWIN_DATABASE_URL cannot be read: {cause}") from None


def responds(connection: psycopg.Connection[Any]) -> bool:
    """Pings an idle connection. Unlike `execute`, it does not wait for ever on a peer that is silent."""
    wire = connection.pgconn
    try:
        wire.send_query(b"SELECT 1")
        with DefaultSelector() as selector:
            selector.register(wire.socket, EVENT_READ)
            while True:
                if wire.is_busy():
                    if not selector.select(PING_SECONDS):
                        return False
                    wire.consume_input()
                elif (result := wire.get_result()) is None:
                    return True
                elif result.status != ExecStatus.TUPLES_OK:
                    return False
    except psycopg.OperationalError:
        return False
