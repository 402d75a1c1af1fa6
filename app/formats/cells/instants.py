"""Parses columns of timestamps. ISO 8601 takes a fast path; other formats go through a regular expression."""

import re
from collections.abc import Iterator
from datetime import datetime
from functools import cache

import polars as pl

from app.core.errors import InvalidInput
from app.core.fields import EARLIEST_YEAR, LATEST_YEAR
from app.formats.cells.dates import read_date
from app.formats.options import DayOrder
from app.process.log import INSTANT

TIME_OF_DAY = r"(?i)^(\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(z|utc|[+-]\d\d:?\d\d)?)$"
MIDNIGHT = r"[T ]00:00(:00(\.0+)?)?$"

# How SAP, MySQL, SQL Server, Excel, Oracle and .NET say "no date".
_NO_YEAR = "(0000|0001|1753|1899|1900|1901|2999|4712|9999)"
_PLACEHOLDER = (
    rf"^({_NO_YEAR}([-/.]\d\d?[-/.]\d\d?|\d{{4}}(\d{{6}})?)"
    rf"|\w{{1,9}}[-/. ]\w{{1,9}}[-/., ]+{_NO_YEAR}|0+)([ T,]|$)"
)
_EPOCH = r"^(1970-?01-?01|1969-12-31|0?1[-/.](0?1|Jan|JAN)[-/.](19)?70|12/31/1969)([ T,]|$)"
_MOST_EPOCH_SPELLINGS = 2

_WALL = pl.Datetime("us")
_SPELLING = (
    r"(?i)^(?P<day>.*?)(?:(?:T|_|,?\s+(?:at\s+|-\s+)?)"
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,:](?P<fraction>[0-9]+))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{0,4}\s?(?:[+-][0-9:]{1,5})?)(?:\s?\[.*\]|\sUTC)?)?$"
)
# Abbreviations with several meanings (CST, IST, BST) are left out on purpose.
_ZONE_HOURS = {"": 0, "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1} | {
    **{"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7},
}


def placeholders(text: pl.Series) -> pl.Series:
    """Which cells hold a date that stands for none. A simulated log may really begin on 1 January 1970."""
    found = text.str.contains(_PLACEHOLDER).fill_null(False)
    epoch = text.str.contains(_EPOCH).fill_null(False)
    if epoch.any() and text.filter(text.str.contains("1970") | epoch).n_unique() <= _MOST_EPOCH_SPELLINGS:
        return found | epoch
    return found


def at_time_of_day(days: pl.Series, clocks: pl.Series) -> pl.Series:
    """A column of dates and one of times of day as one text. Null where either is."""
    days = days.str.replace(MIDNIGHT, "")
    if days.str.contains(r"^[2-7]\d{4}$").any():  # Excel's serials
        days = _spelt_out(days).str.replace(MIDNIGHT, "").alias(days.name)
    return days + " " + clocks.str.replace(r"^(\d{5})$", "0$1")  # SAP's 090000, after Excel


class InstantColumn:
    """Read in two steps, because the order of day and month is settled between them, over all columns."""

    def __init__(self, text: pl.Series) -> None:
        self._exact = _iso(text, "%#z", INSTANT)
        self._wall = _iso(text.set(self._exact.is_not_null(), None), "", _WALL)
        days = text.set(~text.str.contains(r"^(19|20|21)\d\d-\d\d-\d\d$").fill_null(True), None)
        if days.count():
            self._wall = self._wall.fill_null(days.str.to_date("%Y-%m-%d", strict=False).cast(_WALL))
        self._text = text
        other = text.is_not_null() & self._exact.is_null() & self._wall.is_null()
        self._rows = other.arg_true()
        self._parts = _spelt_out(text.filter(other)).str.extract_groups(_SPELLING).struct.unnest()

    def days(self) -> Iterator[tuple[str, int]]:
        """Each date that is not in ISO form, with the first row that has it."""
        days = self._parts.select("day", row=self._rows).drop_nulls()
        return days.unique("day", keep="first", maintain_order=True).iter_rows()

    def read(self, order: DayOrder, timezone: str, day_end: bool = False) -> pl.DataFrame:
        """`instant`, null if unreadable; `later`, its other meaning where a clock change repeats an hour;
        and `unsure`, true in an hour that is repeated or skipped. `day_end` reads a day as its end."""
        _require_known(timezone)
        exact, wall = self._exact, self._wall
        if len(self._rows):
            others = _assemble(self._parts, order)
            exact = exact.clone().scatter(self._rows, others["exact"])
            wall = wall.clone().scatter(self._rows, others["wall"])
        frame = pl.DataFrame({"exact": exact, "wall": wall}).select(_plausible("exact"), _plausible("wall"))
        if day_end:
            # A database prints a date as its midnight, so a column of midnights holds dates.
            is_midnight = pl.col("wall") == pl.col("wall").dt.truncate("1d")
            is_day = is_midnight.all() | (is_midnight & ~pl.lit(self._text.str.contains(":", literal=True)))
            frame = frame.with_columns(pl.col("wall") + pl.duration(seconds=is_day.cast(pl.Int64) * 86399))

        def local(clock: pl.Expr, ambiguous: str) -> pl.Expr:
            zoned = clock.dt.replace_time_zone(timezone, ambiguous=pl.lit(ambiguous), non_existent="null")
            return zoned.dt.convert_time_zone("UTC")

        clock, three_hours = pl.col("wall"), pl.duration(hours=3)
        frame = frame.with_columns(first=local(clock, "earliest"), second=local(clock, "latest"))
        skipped = clock.is_not_null() & pl.col("first").is_null()
        not_yet_changed = local(pl.when(skipped).then(clock) - three_hours, "earliest") + three_hours
        return frame.select(
            instant=pl.coalesce("exact", "first", not_yet_changed),
            later=pl.when(pl.col("second") != pl.col("first")).then("second"),
            unsure=skipped | pl.col("second").ne_missing(pl.col("first")),
        )


@cache
def _require_known(timezone: str) -> None:
    try:
        pl.Series([0], dtype=_WALL).dt.replace_time_zone(timezone)
    except pl.exceptions.PolarsError:
        raise InvalidInput(
            f"unknown time zone {timezone!r}; use an IANA name such as 'Europe/Berlin'"
        ) from None


def _iso(text: pl.Series, offset: str, dtype: pl.Datetime) -> pl.Series:
    if not text.drop_nulls().head(100).str.contains(r"^\d{4}-\d\d-\d\d[T ]").any():
        return pl.repeat(None, len(text), dtype=dtype, eager=True)
    if (alike := _all_alike(text, bool(offset))) is not None:
        return alike
    cell = pl.first()
    usable = cell.str.contains(
        r"^(19|20|21)\d\d-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d" + (".*[Z+-]" if offset else "")
    )
    uniform = pl.when(usable).then(cell.str.replace(" ", "T", literal=True))
    parsed = uniform.str.strptime(dtype, f"%Y-%m-%dT%H:%M:%S%.f{offset}", strict=False, cache=False)
    return text.to_frame("text").select(parsed).to_series()


def _all_alike(text: pl.Series, has_offset: bool) -> pl.Series | None:
    """Where all cells have the layout of the first, Polars parses them several times as fast."""
    first = re.match(r".{10}([T ]).{8}(\.(?:[0-9]{6}|[0-9]{3}))?", text.drop_nulls()[0])
    if not first:
        return None
    digits = len(first[2] or ".") - 1
    layout = f"^(19|20|21)dd-dd-dd{first[1]}dd:dd:[0-5]d" + ("[.]" + "d" * digits if digits else "")
    layout += "(Z|[+-](0d|1[0-4]):?[0-5]d)$" if has_offset else "$"
    if not text.str.contains(layout.replace("d", "[0-9]")).all():
        return None
    pattern = f"%Y-%m-%d{first[1]}%H:%M:%S" + (f".%{digits}f" if digits else "")
    wall = text.str.head(first.end()).str.strptime(_WALL, pattern, strict=False, cache=False)
    if not has_offset:
        return wall
    zones = text.str.slice(first.end())
    minutes = {zone: _offset_minutes(zone) for zone in zones.drop_nulls().unique()}
    offsets = zones.replace_strict(minutes, default=None, return_dtype=pl.Int64)
    return (wall.cast(pl.Int64) - offsets * 60_000_000).cast(INSTANT)


def _spelt_out(text: pl.Series) -> pl.Series:
    """Instants written as one number, and times without colons, in the usual spelling."""
    cell = pl.first()
    number = cell.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)

    def counted(pattern: str, since: datetime, unit: float, precision: int, zone: str) -> pl.Expr:
        ticks = (pl.when(cell.str.contains(pattern)).then(number) * (unit / precision)).round()
        instant = pl.lit(since) + pl.duration(microseconds=ticks.cast(pl.Int64) * precision)
        return instant.dt.to_string(f"%Y-%m-%d %H:%M:%S%.f{zone}")

    unix, excel = datetime.fromisoformat("1970-01-01"), datetime.fromisoformat("1899-12-30")
    spelt = pl.coalesce(
        counted(r"^\d{9,10}([.,]\d+)?$", unix, 1e6, 1, "Z"),
        counted(r"^\d{13}(\.0)?$", unix, 1e3, 1, "Z"),
        counted(r"^[2-7]\d{4}([.,]\d+)?$", excel, 86400e6, 1000, ""),
        cell.str.replace(r"^(\d{8}|.{8,10}[T ])(\d\d)\.?(\d\d)\.?(\d\d)([.,Z+-].*)?$", "$1 $2:$3:$4$5")
        .str.replace(r"^(\d{8})T ", "$1 ")
        .str.replace(r"^(\d+[-/.]\w+[-/.]\d+)[: ](\d\d?)[.:h](\d\d)$", "$1 $2:$3")
        .str.replace(r"^(\d+[-/.]\w+[-/.]\d+)[: ](\d\d?)[.:](\d\d)[.:](\d\d)\b", "$1 $2:$3:$4")
        .str.replace(r"^(\w{3} \w{3} +\d+) (\d\d:.*) (\d{4})$", "$1 $3 $2"),  # as C and Java print them
    )
    return text.to_frame("text").select(spelt).to_series()


def _assemble(parts: pl.DataFrame, order: DayOrder) -> pl.DataFrame:
    dates = {day: read_date(day, order) for day in parts["day"].drop_nulls().unique()}
    offsets = {zone: _offset_minutes(zone) for zone in parts["zone"].drop_nulls().unique()}
    hour, minute, second = (pl.col(name).cast(pl.Int64).fill_null(0) for name in ("hour", "minute", "second"))
    half = pl.col("half").str.to_lowercase()
    valid = (minute < 60) & (second <= 60) & (hour * 3600 + minute * 60 + second <= 86400)
    valid &= half.is_null() | (hour <= 12)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    micro = pl.col("fraction").str.head(6).str.pad_end(6, "0").cast(pl.Int64).fill_null(0)
    midnight = pl.col("day").replace_strict(dates, default=None, return_dtype=pl.Date).cast(_WALL)
    wall = pl.when(valid).then(midnight + pl.duration(hours=hour, minutes=minute, seconds=second))
    wall_clock = wall + pl.duration(microseconds=micro)
    offset = pl.col("zone").replace_strict(offsets, default=None, return_dtype=pl.Int64)
    has_zone = pl.col("zone").fill_null("") != ""
    return parts.select(
        exact=pl.when(has_zone).then(wall_clock - pl.duration(minutes=offset)).dt.replace_time_zone("UTC"),
        wall=pl.when(~has_zone).then(wall_clock),
    )


def _offset_minutes(zone: str) -> int | None:
    match = re.fullmatch(r"([A-Z]*)\s?(?:([+-])(1[0-4]|0?\d):?([0-5]\d)?)?", zone.upper())
    if not match or match[1] not in _ZONE_HOURS:
        return None
    name, sign, hours, minutes = match.groups()
    if sign is None:
        return 60 * _ZONE_HOURS[name]
    return (60 * int(hours) + int(minutes or 0)) * (-1 if sign == "-" else 1)


def _plausible(name: str) -> pl.Expr:
    return pl.when(pl.col(name).dt.year().is_between(EARLIEST_YEAR, LATEST_YEAR)).then(name)
