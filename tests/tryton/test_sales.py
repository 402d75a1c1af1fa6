import pytest

from app.erp.executor import ExecutionJournal
from app.erp.tryton.extraction import ocel_of
from app.erp.tryton.history import read_sales
from app.erp.tryton.records import INVOICE, SALE
from app.erp.tryton.rpc import Session, Unavailable
from app.erp.tryton.sales import TrytonDryRun
from tests.erp.shop import SHOP, WHOLE_SALE, built_in, commands, executions, faults, run

READS = ("read", "search_read", "search_count")


def record(session, name, *fields):
    model, number = name.split(",")
    [found] = session.search(model, [("id", "=", int(number))], *fields)
    return [str(found[field]) for field in fields]


def story(events):
    return [(event.type, event.time, event.get("org:resource"), event.get("reason")) for event in events]


def told_by_tryton(session, tally):
    sale = int(next(iter(tally.ids.values()))["a"].split(",")[1])
    return story(ocel_of(read_sales(session, [("id", "=", sale)])).events)


def told_by_built_in(given):
    run(erp := built_in(), given)
    return story(erp.books.events)


def test_a_sale_runs_from_inquiry_to_a_paid_invoice_at_the_changed_price(erp, session, year):
    tally = run(erp, given := commands(WHOLE_SALE, year))
    assert tally.rejections == []
    assert record(session, tally.ids["order"]["a"], "state", "sale_date") == ["done", f"{year}-03-03"]
    invoice = record(session, tally.ids["invoice"]["a"], "state", "total_amount", "invoice_date")
    assert invoice == ["paid", "922.05", f"{year}-03-07"]  # 2 * 450 + 3 * 7.35
    assert told_by_tryton(session, tally) == told_by_built_in(given)


@pytest.mark.parametrize(
    ("steps", "values", "kind", "message"),
    [
        ("deliver", {}, "omission", "Tryton has no order 'a'"),
        ("order", {"customer": "7"}, "omission", "no party with the code '7'"),
        ("order", {"materialList": "bike,car"}, "omission", "no product with the code 'car'"),
        ("order deliver invoice", {}, "omission", 'can not call "do"'),
        ("order deliver pack invoice reprice", {}, "commission", "not allowed to modify"),
        ("order deliver pack invoice cancel", {}, "commission", "cannot be cancelled"),
        ("order deliver cancel pack", {}, "commission", 'can not call "pack"'),
        ("order deliver deliver", {}, "commission", "already"),
        ("inquire quote reject accept", {}, "commission", 'can not call "confirm"'),
        ("order deliver pack invoice pay pay", {}, "commission", "is paid"),
    ],
)
def test_tryton_refuses_what_the_built_in_erp_refuses(erp, year, steps, values, kind, message):
    given = commands(steps, year, **values)
    tally = run(erp, given)
    assert faults(tally) == faults(run(built_in(), given)) == [(len(given), kind)]
    assert message in tally.rejections[0].message


@pytest.mark.parametrize("steps", [WHOLE_SALE, "inquire quote accept deliver cancel", "inquire quote reject"])
def test_a_run_that_loses_the_answer_to_each_change_still_does_everything_once(
    erp, session, year, steps, monkeypatch
):
    given, journal, cut, post = commands(steps, year), ExecutionJournal(f"cut {year}"), set(), Session._post

    def post_and_lose(self, method, parameters):
        response, change = post(self, method, parameters), (max(journal.entries), method)
        if not method.endswith(READS) and change not in cut:
            cut.add(change)
            raise Unavailable("the connection broke")
        return response

    before = {model: session.call(model, "search_count", []) for model in (SALE, INVOICE, "ir.note")}
    with monkeypatch.context() as patch:
        patch.setattr(Session, "_post", post_and_lose)
        while True:
            try:
                tally = run(erp, given, journal)
                break
            except Unavailable:
                continue
    added = [session.call(model, "search_count", []) - count for model, count in before.items()]
    assert len(cut) >= 2 * len(given)
    assert tally.rejections == []
    assert added == [1, "accept" in steps, len(executions(given))]
    assert told_by_tryton(session, tally) == told_by_built_in(given)
    if "accept" in steps:
        assert record(session, tally.ids["order"]["a"], "state") == ["done"]


def test_a_dry_run_only_reads(erp, year, monkeypatch):
    methods, post = [], Session._post
    monkeypatch.setattr(Session, "_post", lambda self, *call: methods.append(call[0]) or post(self, *call))
    rehearsal = TrytonDryRun(erp)
    rehearsal.provide(SHOP.model_copy(update={"customers": ("new",)}))
    assert faults(run(rehearsal, commands(WHOLE_SALE, year))) == []
    assert faults(run(rehearsal, commands("order", year, customer="new"))) == []
    assert faults(run(rehearsal, commands("order", year, customer="7"))) == [(1, "omission")]
    assert {method.rpartition(".")[2] for method in methods} == {"search_read"}


def test_a_session_that_has_run_out_is_renewed(tryton):
    with tryton.session() as session:
        session._post("common.db.logout", [])
        assert session.search("res.user", [("login", "=", tryton.user)], "login")[0]["login"] == tryton.user
