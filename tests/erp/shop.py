"""A small shop and its commands, for the tests of every ERP."""

from datetime import UTC, datetime, timedelta

from app.erp.books import Books
from app.erp.builtin import BuiltInErp
from app.erp.commands import Command
from app.erp.executor import ExecutionJournal, run_executions
from app.erp.transactions import MAPPINGS, TRANSACTIONS, MasterData
from app.erp.transformation import transform
from app.process.state import State

START = State(datetime(2021, 1, 4, tzinfo=UTC))
SHOP = MasterData(
    customers=["1032"], products={"bike": {"price": "500", "max_quantity": 5}, "bell": {"price": "7.35"}}
)
BASKET = {"customer": "1032", "materialList": "bike,bell", "quantityList": "2,3"}
STEPS = {
    "inquire": ("create_inquiry", {"inquiryId": "a"} | BASKET),
    "quote": ("create_quotation", {"inquiryId": "a", "quotationId": "a"}),
    "reject": ("reject_quotation", {"quotationId": "a"}),
    "accept": ("place_order", {"quotationId": "a", "orderId": "a"}),
    "order": ("place_order", {"orderId": "a"} | BASKET),
    "reprice": ("change_price", {"orderId": "a", "material": "bike", "price": "450"}),
    "cancel": ("cancel_order", {"orderId": "a", "reason": "too late"}),
    "deliver": ("create_delivery", {"orderId": "a", "deliveryId": "a"}),
    "pack": ("pack_items", {"deliveryId": "a"}),
    "invoice": ("create_invoice", {"deliveryId": "a", "invoiceId": "a"}),
    "pay": ("clear_invoice", {"invoiceId": "a", "paymentId": "a"}),
}
WHOLE_SALE = "inquire quote accept reprice deliver pack invoice pay"


def commands(steps, year=2021, **last_values):
    """One a day. The keywords change the values of the last one."""
    start, listed = datetime(year, 3, 1, 10, tzinfo=UTC), [STEPS[step] for step in steps.split()]
    listed[-1] = listed[-1][0], listed[-1][1] | last_values
    return [
        Command(activity=activity, resource="adams", timestamp=start + timedelta(days=day), values=values)
        for day, (activity, values) in enumerate(listed)
    ]


def body(commands, **options):
    """For posting a run."""
    listed = [command.model_dump(mode="json") for command in commands]
    return {"commands": listed, "master_data": SHOP.model_dump(mode="json"), **options}


def succeeded(client, job):
    for _ in range(10):  # on a first run the worker may still be compiling
        job = client.get(f"/v1/jobs/{job['id']}", params={"wait": 60}).json()
        if job["ended_at"]:
            break
    assert job["status"] == "succeeded", job
    return job


def executions(commands):
    return transform(commands, MAPPINGS, TRANSACTIONS).executions


def built_in(master_data=SHOP):
    erp = BuiltInErp(Books())
    erp.provide(master_data)
    return erp


def run(erp, commands, journal=None):
    return run_executions(erp, executions(commands), journal or ExecutionJournal("test"))


def faults(tally):
    return [(rejection.command, rejection.kind) for rejection in tally.rejections]
