import pytest

from app.core.errors import InvalidInput
from app.erp.commands import Mappings
from app.erp.sap import FUNCTIONS, SAP_MAPPINGS, SapSystem, export_calls
from app.erp.transactions import MAPPINGS, TRANSACTIONS
from app.erp.transformation import transform
from tests.erp.shop import WHOLE_SALE, commands, executions


def test_one_activity_becomes_several_transactions_each_with_its_own_parameters():
    assert [(e.command, e.transaction, e.parameters) for e in executions(commands("invoice"))] == [
        (1, "ship_goods", {"delivery": "a"}),
        (1, "create_invoice", {"delivery": "a", "invoice": "a"}),
    ]


def test_executions_go_by_time_and_keep_their_commands_numbers():
    assert [e.command for e in executions(commands("order deliver pack")[::-1])] == [3, 2, 1]


def test_every_gap_is_reported_at_once():
    mappings = Mappings(
        activities={"place_order": "place_ordr"},
        parameters={"orderId": "order", "customer": "order", "materialList": "goods"},
    )
    with pytest.raises(InvalidInput) as refusal:
        transform(commands("order deliver pack"), mappings, TRANSACTIONS)
    for gap in (
        "unknown transaction 'place_ordr'; the nearest are 'place_order'",
        "Activity 'create_delivery' has no transaction",
        "Activity 'pack_items' has no transaction",
        "unknown parameter 'goods'",
        "Parameter 'quantityList' is not mapped (1 of",
        "Parameter 'deliveryId' is not mapped (2 of",
        "'orderId' and 'customer' of a command both map",
    ):
        assert gap in str(refusal.value)


def test_a_value_that_no_transaction_takes_is_not_dropped_silently():
    [warning] = transform(commands("pack", price="3"), MAPPINGS, TRANSACTIONS).warnings
    assert "'pack_items' takes 'price'" in warning


def sap_export(commands, mappings=SAP_MAPPINGS, **system):
    return export_calls(transform(commands, mappings, FUNCTIONS).executions, SapSystem(**system))


def test_mappings_in_lower_case_give_the_call_that_the_paper_describes():
    mappings = Mappings(
        activities={"place_order": "bapi_salesorder_createfromdat2"},
        parameters={"doctype": "doc_type", "customer": "partn_numb", "orderid": "salesdocumentin"}
        | {"salesorg": "sales_org", "materiallist": "material", "quantitylist": "req_qty"},
    )
    export = sap_export(
        commands("order", docType="TA", salesOrg="1000"), mappings, defaults={"DIVISION": "00"}
    )
    order, commit = export.calls
    assert (order.function, commit.function) == ("BAPI_SALESORDER_CREATEFROMDAT2", "BAPI_TRANSACTION_COMMIT")
    assert order.parameters == {
        "ORDER_HEADER_IN": {"DOC_TYPE": "TA", "DOC_DATE": "20210301", "SALES_ORG": "1000", "DIVISION": "00"},
        "ORDER_PARTNERS": [{"PARTN_ROLE": "AG", "PARTN_NUMB": "0000001032"}],
        "ORDER_ITEMS_IN": [
            {"ITM_NUMBER": "000010", "MATERIAL": "bike"},
            {"ITM_NUMBER": "000020", "MATERIAL": "bell"},
        ],
        "ORDER_SCHEDULES_IN": [
            {"ITM_NUMBER": "000010", "REQ_QTY": "2"},
            {"ITM_NUMBER": "000020", "REQ_QTY": "3"},
        ],
    }
    assert ["DISTR_CHAN" in warning for warning in export.warnings] == [True]


def test_each_sap_call_is_committed_and_uses_the_number_that_the_one_before_returned():
    calls = sap_export(commands(WHOLE_SALE)).calls
    assert {call.function for call in calls[1::2]} == {"BAPI_TRANSACTION_COMMIT"}
    inquiry, quotation, order, price, delivery, packing, issue, invoice = calls[::2]
    for source, used in (
        (inquiry, quotation.parameters["QUOTATION_HEADER_IN"]["REF_DOC"]),
        (quotation, order.parameters["ORDER_ITEMS_IN"][1]["REF_DOC"]),
        (order, price.parameters["SALESDOCUMENT"]),
        (order, delivery.parameters["SALES_ORDER_ITEMS"][0]["REF_DOC"]),
        (delivery, packing.parameters["I_VBELN"]),
        (delivery, issue.parameters["DELIVERY"]),
        (delivery, invoice.parameters["BILLINGDATAIN"][0]["REF_DOC"]),
    ):
        assert used == {"$number": source.returns.name}
    assert price.parameters["CONDITIONS_IN"] == [
        {"ITM_NUMBER": "000010", "COND_TYPE": "PR00", "COND_VALUE": "450"}
    ]


def test_a_cancellation_rejects_every_item_with_the_systems_code():
    cancellation = sap_export(commands("order cancel"), reasons={"too late": "01"}).calls[2]
    assert [item["REASON_REJ"] for item in cancellation.parameters["ORDER_ITEM_IN"]] == ["01", "01"]
    with pytest.raises(InvalidInput, match=r"command 1: .* needs the document's items"):
        sap_export(commands("cancel"))


def test_a_material_number_is_sent_as_sap_stores_it():
    long = "FRAME-CARBON-56CM-MATT"
    basket = {"materialList": f"4711,P-101,{long}", "quantityList": "1,1,1"}
    order, price = commands("order", **basket)[0], commands("order reprice", material="004711")[1]
    created, changed = sap_export([order, price]).calls[::2]
    assert created.parameters["ORDER_ITEMS_IN"] == [
        {"ITM_NUMBER": "000010", "MATERIAL": "000000000000004711"},
        {"ITM_NUMBER": "000020", "MATERIAL": "P-101"},
        {"ITM_NUMBER": "000030", "MATERIAL_LONG": long},
    ]
    assert [row["ITM_NUMBER"] for row in changed.parameters["CONDITIONS_IN"]] == ["000010"]
