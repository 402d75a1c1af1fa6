"""Files in and out: event logs, tables and BPMN. Pure functions from bytes to values and back."""

from app.formats.logs import Reading, read_log
from app.formats.options import ReadOptions
from app.formats.sheet import BadRow

__all__ = ["BadRow", "ReadOptions", "Reading", "read_log"]
