"""A throwaway Tryton server on loopback, for the ERP benchmark and the tests in tests/tryton.

Tryton is GPL, so it gets a virtual environment of its own and runs as a separate process. That environment
and a database with an empty company are built on first use, and kept in `.ordertwin/`.
"""

import fcntl
import os
import secrets
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

from app.erp.tryton.rpc import Session, connect
from benchmarks.peers.environments import CACHE, call, python_with

SERIES = "8.2"
YEARS = range(2001, 2041)
"""The company's fiscal years. Invoices are numbered by date within each, so every run takes its own."""

_MODULES = ("sale", "purchase")
_CACHE = CACHE / "-".join(("tryton", SERIES, *_MODULES))
_PROGRAMS = _CACHE / "environment" / "bin"
_DATABASE = "sandbox"


@dataclass(frozen=True)
class Sandbox:
    url: str
    password: str
    database: str = _DATABASE
    user: str = "admin"

    def session(self) -> AbstractContextManager[Session]:
        return connect(self.url, self.database, self.user, self.password)


@contextmanager
def sandbox() -> Iterator[Sandbox]:
    """A server on a fresh copy of the database."""
    _CACHE.mkdir(parents=True, exist_ok=True)
    with (_CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        python_with(
            _CACHE.name, f"trytond=={SERIES}.*", *(f"trytond-{name}=={SERIES}.*" for name in _MODULES)
        )
        _create_database()
    with TemporaryDirectory(prefix="tryton-") as folder:
        shutil.copytree(_CACHE / "database", folder, dirs_exist_ok=True)
        with _serving(Path(folder)) as server:
            yield server


def _create_database() -> None:
    if (_CACHE / "database").exists():
        return
    with TemporaryDirectory(dir=_CACHE) as scratch:
        (folder := Path(scratch) / "database").mkdir(mode=0o700)
        (folder / f"{_DATABASE}.sqlite").touch()
        (folder / "password").write_text(secrets.token_urlsafe())
        activate = "-u", *_MODULES, "--activate-dependencies", "--email", "admin@example.com", "--password"
        call(_PROGRAMS / "trytond-admin", "-d", _DATABASE, *activate, env=_environment(folder))
        with _serving(folder) as server, server.session() as session:
            _found_company(session)
        folder.rename(_CACHE / "database")


def _environment(folder: Path) -> dict[str, str]:
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("TRYTON", "PYTHON"))
    }
    return inherited | {
        "TRYTOND_DATABASE__URI": "sqlite://",
        "TRYTOND_DATABASE__PATH": str(folder),
        "TRYTONPASSFILE": str(folder / "password"),
    }


@contextmanager
def _serving(folder: Path) -> Iterator[Sandbox]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = _environment(folder) | {"TRYTOND_WEB__LISTEN": f"127.0.0.1:{port}"}
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(
            [_PROGRAMS / "trytond", "-d", _DATABASE], env=environment, stdout=log, stderr=log
        )
    try:
        deadline = time.monotonic() + 120
        while not _listens(port):
            if server.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Tryton did not start:\n{(folder / 'log').read_text()}")
            time.sleep(0.1)
        yield Sandbox(f"http://127.0.0.1:{port}", (folder / "password").read_text())
    finally:
        server.terminate()
        server.wait()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _found_company(session: Session) -> None:
    euro = session.create("currency.currency", name="Euro", code="EUR", symbol="€")
    party = session.create("party.party", name="Bicycle Works")
    company = session.create("company.company", party=party, currency=euro)
    session.call(
        "res.user", "write", [session.user_id], {"companies": [("add", [company])], "company": company}
    )
    session.log_in()
    _open_books(session, company)
    for year in YEARS:
        _open_year(session, company, year)


def _open_books(session: Session, company: int) -> None:
    def first(model: str, *domain: object) -> int:
        return int(session.search(model, list(domain), limit=1)[0]["id"])

    def account(*domain: object) -> int:
        return first("account.account", ("company", "=", company), ("closed", "!=", True), *domain)

    chart = first("account.account.template", ("parent", "=", None), ("name", "ilike", "%chart of accounts%"))
    form = {"company": company, "account_template": chart}
    session.wizard("account.create_chart", None, {"create_account": {"account": form}})
    receivable = account(("type.receivable", "=", True), ("party_required", "=", True))
    session.call("account.configuration", "write", [1], {"default_account_receivable": receivable})
    revenue, cash = account(("type.revenue", "=", True)), account(("code", "=", "1.1.1"))
    session.create("product.category", name="Goods", accounting=True, account_revenue=revenue)
    session.create(
        "account.invoice.payment.method",
        name="Cash",
        journal=first("account.journal", ("type", "=", "cash")),
        debit_account=cash,
        credit_account=cash,
    )


def _open_year(session: Session, company: int, year: int) -> None:
    def sequence(kind: str) -> int:
        [sequence_type] = session.search("ir.sequence.type", [("name", "=", kind)], limit=1)
        return session.create(
            "ir.sequence.strict",
            name=f"{kind} {year}",
            prefix=f"{year}-",
            sequence_type=sequence_type["id"],
            company=company,
        )

    kinds = [f"{way}_{kind}_sequence" for way in ("in", "out") for kind in ("invoice", "credit_note")]
    span = {"name": str(year), "start_date": date(year, 1, 1), "end_date": date(year, 12, 31)}
    session.create(
        "account.fiscalyear",
        **span,
        company=company,
        move_sequence=sequence("Account Move"),
        invoice_sequences=[("create", [dict.fromkeys(kinds, sequence("Invoice"))])],
        periods=[("create", [span | {"type": "standard"}])],
    )
