"""Files in and out: event logs, tables and BPMN. Pure functions from bytes to values and back."""

from app.formats.bpmn.reader import ModelReading, Placeholders, read_bpmn
from app.formats.bpmn.writer import write_bpmn
from app.formats.exports import write_events_csv, write_events_ocel, write_events_xes, write_table
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.logs import read_log
from app.formats.options import OrderOptions, ReadOptions, TableOptions
from app.formats.orders import OrderReading, read_orders
from app.formats.preview import Preview, preview_log
from app.formats.shapes.reading import Reading
from app.formats.tables.columns import Column
from app.formats.tables.reader import TableReading, read_table
from app.formats.tables.sheet import BadRow

__all__ = [
    "MAX_UNPACKED_BYTES",
    "BadRow",
    "Column",
    "ModelReading",
    "OrderOptions",
    "OrderReading",
    "Placeholders",
    "Preview",
    "ReadOptions",
    "Reading",
    "TableOptions",
    "TableReading",
    "preview_log",
    "read_bpmn",
    "read_log",
    "read_orders",
    "read_table",
    "write_bpmn",
    "write_events_csv",
    "write_events_ocel",
    "write_events_xes",
    "write_table",
]
