"""Prints the results of the ERP commands as tables."""

from collections import Counter

from app.cli.output.terminal import duration, print_table, print_warnings
from app.erp.findings import Conversion, Findings
from app.services.erp.runs import ErpRun

_REJECTIONS_SHOWN = 20


def print_run(run: ErpRun) -> None:
    print_warnings(run.warnings)
    title = f"{'Committed to' if run.committed else 'Dry run on'} {run.target}"
    commands = {
        "Accepted": run.accepted_commands,
        "Omissions": run.omissions,
        "Commissions": run.commissions,
        "Knock-ons": run.knock_ons,
        "No transaction": run.commands - (run.accepted_commands or 0) - run.rejected_commands,
    }
    print_table(f"{title}: {run.commands:,} commands", list(commands), [list(commands.values())])
    print_table(
        f"Their {run.transactions:,} transactions",
        ["Executed", "Executed earlier", "Refused", "Skipped"],
        [[run.executed, run.already_executed, run.rejected_commands, run.skipped]],
    )
    errors = [rejection for rejection in run.rejections if not rejection.caused_by]
    if shown := errors[:_REJECTIONS_SHOWN]:
        title = (
            "The model's errors" if shown == errors else f"The first {len(shown)} errors; --json lists all"
        )
        caused = Counter(rejection.caused_by for rejection in run.rejections)
        rows = [(r.command, r.activity, r.transaction, r.kind, caused[r.command], r.message) for r in shown]
        print_table(
            title, ["Command", "Activity", "Transaction", "Kind", "Knock-ons", "The ERP's message"], rows
        )


def print_findings(findings: Findings) -> None:
    _print_conversion(findings.conversion)
    if findings.orders_with_price_change:
        title = f"Prices changed in {findings.orders_with_price_change:,} of {findings.orders:,} orders"
        rows = [(row.product, row.orders, row.changed, f"{row.share:.0%}") for row in findings.price_changes]
        print_table(title, ["Product", "Orders", "With a price change", "Share"], rows)
    if findings.cancelled_orders:
        title = f"{findings.cancelled_orders:,} of {findings.orders:,} orders cancelled"
        reasons = [(row.reason, row.orders, f"{row.share:.0%}") for row in findings.cancellations]
        print_table(title, ["Reason", "Orders", "Share"], reasons)


def _print_conversion(conversion: Conversion) -> None:
    groups = [("at any time", conversion.quotations, conversion.converted)]
    if cutoff := conversion.cutoff:
        wait = duration(cutoff.response_seconds)
        groups.append((f"within {wait}", cutoff.faster_quotations, cutoff.faster_converted))
        groups.append((f"after {wait}", cutoff.slower_quotations, cutoff.slower_converted))
    rows = [(when, sent, won, f"{won / sent:.0%}" if sent else None) for when, sent, won in groups]
    print_table("Conversion", ["Answered", "Quotations", "Orders", "Share"], rows)
