"""Shows how an import or a pull understood its tables, and what it changed."""

from app.cli.output.terminal import print_table, print_warnings
from app.services.history.imports import Imported


def print_imported(result: Imported) -> None:
    """Warnings and bad rows go to the standard error."""
    print_warnings([*result.warnings, *(f"line {row.line}: {row.reason}" for row in result.first_rejected)])
    listed = {
        "milestones": " > ".join(result.milestones),
        "order attributes": ", ".join(result.order_attributes),
        "lines": ", ".join(result.line_attributes),
        "filled in later": ", ".join(result.later_columns),
        "joined": "; ".join(result.joins),
    }
    roles = result.columns | {role: columns for role, columns in listed.items() if columns}
    print_table(f"Read as {result.format}", ["Role", "Column"], roles.items())
    counts = result.model_dump(include={"events", "orders", "duplicates", "rejected"}, exclude_none=True)
    print_table("Nothing stored" if result.dry_run else "Stored", list(counts), [list(counts.values())])
    if changes := result.changes and result.changes.model_dump():
        print_table("Orders", list(changes), [list(changes.values())])
