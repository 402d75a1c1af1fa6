"""The options of the file readers. Each resolves one ambiguity, and is needed only if the file has it."""

from typing import Annotated, Literal

from pydantic import StringConstraints

from app.core.fields import Document, Name

DayOrder = Literal["day_first", "month_first", "year_first"]
Headers = Annotated[str, StringConstraints(min_length=1, max_length=10_000, pattern=r"^[^\x00]*$")]


class TableOptions(Document):
    """How to read any table."""

    encoding: Name | None = None
    """The encoding of a text file, such as `cp1250` or `shift_jis`."""
    separator: Literal["comma", "semicolon", "tab", "pipe"] | None = None
    """What stands between the fields of a text file."""
    sheet: Name | None = None
    """The sheet of a workbook, or the file in a zip archive."""
    day_order: DayOrder | None = None
    """How to read a date such as 01/02/2024."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for a number such as 1,234."""
    skip_bad_rows: bool = False
    """Leave out the rows that cannot be read and list them, instead of refusing the file."""


class _ColumnOptions(TableOptions):
    """A column option takes a header, or `none` for no column.

    A date and a time of day that stand in two columns are named together: `Date,Time`.
    """

    order_column: Name | None = None
    """The column with the order's id (the case id)."""
    release_column: Name | None = None
    """The column with the time at which the order was released."""
    class_column: Name | None = None
    """The column with the order's class."""
    customer_column: Name | None = None
    """The column with the customer."""
    segment_column: Name | None = None
    """The column with the customer's segment."""
    earliest_column: Name | None = None
    """The column with the earliest time of delivery."""
    due_column: Name | None = None
    """The column with the due date."""
    promise_column: Name | None = None
    """The column with the date that the company itself promised."""
    lost_column: Name | None = None
    """The column with the time at which the customer gives up."""
    profit_column: Name | None = None
    """The column with the order's profit."""
    activity_column: Name | None = None
    """The column with the activity."""
    agent_column: Name | None = None
    """The column with who did the activity (the resource)."""
    start_column: Name | None = None
    """The column with the time at which the activity started."""
    exclude_columns: Headers | None = None
    """Columns to leave out, separated by commas, such as those that are filled in later."""


class OrderOptions(_ColumnOptions):
    """How to read a table of open orders. Its activity, agent and start are those of the task under way."""

    done_column: Name | None = None
    """The column with the tasks completed so far, separated by `|` or `;`."""


class ReadOptions(_ColumnOptions):
    """How to read an event log or an order table."""

    end_column: Name | None = None
    """The column with the time at which the activity was completed, or with an event's only time."""
    lifecycle_column: Name | None = None
    """The column that says `start` or `complete`, where an activity takes two rows."""
    object_type: Name | None = None
    """In an OCEL file, the type of the objects that are the orders."""
    milestone_columns: Headers | None = None
    """In a table with a row for each order or line, the date columns of its steps: in order, with commas."""
    keep_columns: Headers | None = None
    """Columns that are known when an order is placed, though they seem to be filled in later."""
    join_on: Headers | None = None
    """The keys of related tables, separated by commas: a header that both have, or `OURS=THEIRS`."""
