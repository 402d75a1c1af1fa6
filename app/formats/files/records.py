"""Reads record formats: JSON, JSON Lines and Parquet. XES and OCEL build on it."""

import json
from collections.abc import Iterable, Iterator
from io import BytesIO
from itertools import islice
from typing import Any

import polars as pl

from app.core.errors import InvalidInput
from app.formats.files.unpacking import require_within
from app.formats.tables.roles import ATTRIBUTE_PREFIX
from app.formats.tables.sheet import BadRow, Sheet, check_table_size, make_sheet

Record = dict[str, str | None]

_BATCH = 20_000
_DEEPEST = 4


def from_records(records: Iterable[tuple[int, Record]], format: str, unit: str = "line") -> Sheet:
    """Takes the records a batch at a time, so that a long stream is held as columns only."""
    numbers: dict[str, str] = {}
    lines: list[int] = []
    batches, stream = [], iter(records)
    while batch := list(islice(stream, _BATCH)):
        for key in dict.fromkeys(key for _, record in batch for key in record):
            numbers.setdefault(key, str(len(numbers)))
        check_table_size(len(numbers), len(lines) + len(batch))
        columns = {number: [record.get(key) for _, record in batch] for key, number in numbers.items()}
        try:
            "".join(numbers).encode()
            batches.append(pl.DataFrame(columns, dict.fromkeys(columns, pl.String)))
        except UnicodeEncodeError:
            raise InvalidInput("the file holds half of a Unicode surrogate pair; export it again") from None
        lines += [line for line, record in batch if numbers]
    if not numbers:
        raise InvalidInput("the file holds no rows; export it again with its data")
    sheet = make_sheet(list(numbers), pl.concat(batches, how="diagonal"), pl.Series(lines), format)
    sheet.unit, sheet.decimal_point = unit, True
    return sheet


def parse_json(text: str | bytes) -> Any:
    """Numbers stay as they were written, so that a long id keeps its digits."""
    try:
        return json.loads(text, parse_int=str, parse_float=str, parse_constant=lambda _: None)
    except RecursionError:
        raise json.JSONDecodeError("nested too deeply", "", 0) from None


def read_json(document: Any) -> Sheet:
    """A list of objects, bare or as the `events` or `orders` of a request's body; or one object."""
    if isinstance(document, dict):
        lists = (document.get(key) for key in ("events", "orders", "data", "rows", "value"))
        document = next((rows for rows in lists if isinstance(rows, list)), [document])
    return _objects(enumerate(document, 1), "json", "record", [])


def read_json_lines(text: bytes) -> Sheet:
    rejected: list[BadRow] = []

    def values() -> Iterator[tuple[int, Any]]:
        for number, line in enumerate(text.splitlines(), 1):
            try:
                if line.strip():
                    yield number, parse_json(line.decode().lstrip("\ufeff"))
            except json.JSONDecodeError as error:
                rejected.append(BadRow(number, f"it is not JSON ({error.msg} at column {error.colno})"))

    return _objects(values(), "jsonl", "line", rejected)


def _objects(values: Iterable[tuple[int, Any]], format: str, unit: str, rejected: list[BadRow]) -> Sheet:
    def records() -> Iterator[tuple[int, Record]]:
        for number, value in values:
            if isinstance(value, dict):
                yield number, flatten_object(value)
            else:
                rejected.append(BadRow(number, "it is not a JSON object"))

    sheet = from_records(records(), format, unit)
    sheet.rejected = rejected
    return sheet


def flatten_object(members: dict[str, Any], prefix: str = "", depth: int = 0) -> Record:
    """`{"profit": {"due": 5}}` becomes `profit_due`."""
    record: Record = {}
    for key, value in members.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            inner = ATTRIBUTE_PREFIX if key == "attributes" and not depth else f"{prefix}{key}_"
            record |= flatten_object(value, inner, depth + 1)
        elif value is not None or key != "attributes":
            record[f"{prefix}{key}"] = as_text(value)
    return record


def as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, default=str)


def read_parquet(content: bytes, limit: int) -> Sheet:
    try:
        # Parquet can store a billion equal cells in a few bytes, so they are counted before they are read.
        scan = pl.scan_parquet(BytesIO(content))
        require_within(scan.select(pl.len()).collect().item() * len(scan.collect_schema()) * 8, limit)
        columns = [_column_as_text(column) for column in scan.collect()]
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InvalidInput(f"the Parquet file is damaged or cut off ({cause}); export it again") from None
    require_within(sum(int(column.str.len_bytes().cast(pl.Int64).sum()) for column in columns), limit)
    cells = pl.DataFrame({str(number): column for number, column in enumerate(columns)})
    lines = pl.int_range(1, cells.height + 1, eager=True)
    sheet = make_sheet([column.name for column in columns], cells, lines, "parquet")
    sheet.unit, sheet.decimal_point = "row", True
    return sheet


def _column_as_text(column: pl.Series) -> pl.Series:
    name, column = column.name, column.alias("cell")
    if column.dtype.is_nested():
        column = pl.Series([as_text(value) for value in column.to_list()], dtype=pl.String)
    elif column.dtype == pl.Duration:
        column = column.dt.total_microseconds() / 1e6
    if column.dtype.is_float():
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String).alias(name)
