import pytest

from app.erp.executor import ExecutionJournal
from app.erp.objects import Ocel
from app.formats import ReadOptions, read_log
from tests.erp.shop import WHOLE_SALE, built_in, commands, faults, run


def test_a_sale_runs_from_inquiry_to_payment_at_the_changed_price():
    erp = built_in()
    tally = run(erp, commands(WHOLE_SALE))
    assert (tally.executed, tally.rejections) == (9, [])
    assert erp.books.find(tally.ids["payment"]["a"]).get("amount") == "922.05"  # 2 * 450 + 3 * 7.35
    assert erp.books.find(tally.ids["order"]["a"]).get("state") == "paid"


@pytest.mark.parametrize(
    ("steps", "values", "kind", "message"),
    [
        ("deliver", {}, "omission", "there is no order 'a'"),
        ("order deliver invoice", {}, "omission", "is open, but ship_goods needs it packed"),
        ("order", {"customer": "7"}, "omission", "no customer '7'"),
        ("order", {"customer": ""}, "omission", "needs a value for customer"),
        ("order", {"quantityList": "1"}, "omission", "one quantity for each"),
        ("order reprice", {"material": "car"}, "omission", "no item of product 'car'"),
        ("order cancel", {"reason": ""}, "omission", "needs a value for reason"),
        ("order", {"quantityList": "6,1"}, "commission", "at most 5 of 'bike'"),
        ("order", {"materialList": "bike,bike", "quantityList": "3,3"}, "commission", "at most 5"),
        ("order", {"quantityList": "-1,NaN"}, "commission", "quantities cannot be '-1'"),
        ("order deliver pack invoice reprice", {}, "commission", "is invoiced"),
        ("order deliver pack invoice cancel", {}, "commission", "is invoiced"),
        ("order deliver cancel pack", {}, "commission", "is cancelled"),
        ("order deliver deliver", {}, "commission", "is in delivery"),
        ("inquire quote reject accept", {}, "commission", "is rejected"),
        ("inquire quote accept accept", {}, "commission", "is accepted"),
        ("inquire quote", {"customer": "7"}, "commission", "is for customer '1032'"),
        ("order deliver pack invoice pay", {"amount": "1022.06"}, "commission", "more than the 1022.05"),
        ("order deliver pack invoice pay pay", {}, "commission", "is paid"),
    ],
)
def test_a_broken_rule_is_refused_and_changes_nothing(steps, values, kind, message):
    erp, untouched, given = built_in(), built_in(), commands(steps, **values)
    tally = run(erp, given)
    run(untouched, given[:-1])
    assert faults(tally) == [(len(given), kind)]
    assert message in tally.rejections[0].message
    assert vars(erp.books) == vars(untouched.books)


def test_an_invoice_stays_open_until_its_parts_add_up():
    erp, given = built_in(), commands("order deliver pack invoice pay", amount="1000")
    invoice = run(erp, given).ids["invoice"]["a"]
    assert erp.books.find(invoice).get("state") == "open"
    assert faults(run(erp, commands("pay", year=2020, invoiceId=invoice))) == [(1, "commission")]
    payment = run(erp, commands("pay", year=2022, invoiceId=invoice)).ids["payment"]["a"]
    assert (erp.books.find(payment).get("amount"), erp.books.find(invoice).get("state")) == ("22.05", "paid")


def test_the_stand_in_of_a_refused_object_never_reaches_one_that_has_that_id():
    erp = built_in()
    theirs = run(erp, commands("order")).ids["order"]["a"]
    given = commands("order", orderId=theirs, customer="7") + commands("cancel", year=2022, orderId=theirs)
    assert faults(run(erp, given)) == [(1, "omission"), (2, "knock_on")]
    assert erp.books.find(theirs).get("state") == "open"


def test_what_follows_from_a_refused_order_is_no_omission():
    given = commands("order", quantityList="6,1") + commands("deliver pack invoice pay", year=2022)
    journal = ExecutionJournal("run")
    for tally in (run(built_in(), given, journal), run(built_in(), given, journal)):
        assert (tally.omissions, tally.commissions, tally.knock_ons, tally.accepted_commands) == (0, 1, 4, 0)
        assert [rejection.caused_by for rejection in tally.rejections] == [None, 1, 1, 1, 1]
        assert (tally.transactions, tally.executed, tally.skipped) == (6, 0, 1)


@pytest.mark.parametrize(
    ("steps", "kinds"),
    [
        ("order pack deliver invoice pay", {2: "omission", 4: "knock_on", 5: "knock_on"}),
        ("order deliver invoice pay", {3: "omission", 4: "knock_on"}),
        ("order deliver deliver invoice", {3: "commission", 4: "omission"}),
        ("deliver order pack", {1: "omission", 3: "knock_on"}),
    ],
)
def test_a_refusal_explains_only_what_needed_it(steps, kinds):
    assert dict(faults(run(built_in(), commands(steps)))) == kinds


def test_a_run_that_was_cut_short_goes_on_where_it_stopped():
    erp, whole, journal, given = built_in(), built_in(), ExecutionJournal("run"), commands(WHOLE_SALE)
    run(erp, given[:3], journal)
    tally = run(erp, given, journal)
    assert (tally.already_executed, tally.executed) == (3, 6)
    assert tally.ids == run(whole, given).ids
    assert erp.books.events == whole.books.events


@pytest.mark.parametrize(("kind", "events"), [("inquiry", 9), ("order", 7), ("invoice", 2)])
def test_the_log_can_be_read_along_any_document(kind, events):
    run(erp := built_in(), commands(WHOLE_SALE))
    ocel = Ocel.of(list(erp.books.objects.values()), erp.books.events).model_dump_json()
    log = read_log(ocel.encode(), ReadOptions(object_type=kind)).log
    assert log.events.select("order_id", "agent").rows() == [(f"{kind}:1", "adams")] * events
