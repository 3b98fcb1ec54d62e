"""Read a column of dates or times, however it is spelt, and know when the clocks change."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..support.errors import DataError

HOUR, DAY = 3600, 86_400
PACKED_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?"
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?"
    r"(?:(?P<half>[ap])\.?m\.?)? ?\(?(?P<zone>[a-z]{1,4})?\)? ?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_STAMP = rf"^(?P<date>.*?)[t, _]*(?:{_CLOCK})?$"
_RESPELLINGS = (
    (r"(:\d\d.*?)(?: (?:[-\x{2013}]|to|bis) |/\d{4}|\x{2013}).*$", r"\1"),  # A range's start.
    (r"^(\d{8})[:t ]?(\d\d)(\d\d)(?:\d\d)?(z|[-+]\d+)?$", r"\1 \2:\3\4"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[t ]?(\d\d)$", r"\1 \2:00"),
    (r" (\d\d?) ?([ap]m)$", r" \1:00\2"),
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
)
_ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    "bst": 1,
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "cst": -6,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_YEARS, _MONTHS = ("%Y", "%y"), ("%b", "%B")
_FORMATS = (
    *("%Y %m %d", "%Y%m%d"),
    *(f"{order} {year}" for year in _YEARS for order in ("%d %m", "%m %d")),
    *(f"%d {month} {year}" for month in _MONTHS for year in _YEARS),
    *(f"{month} %d {year}" for month in _MONTHS for year in _YEARS),
    *(f"%Y {month} %d" for month in _MONTHS),
)
# One zone for each rule in wide use, the commonest first.
_ZONES = (
    *("Europe/Berlin", "America/New_York", "Europe/London", "Europe/Helsinki"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"),
    *("America/Mexico_City", "Asia/Jerusalem"),
)


@dataclass(frozen=True, eq=False)
class Stamps:
    """In seconds, with NaN where a cell does not say."""

    day: np.ndarray  # The date's midnight, since 1970.
    clock: np.ndarray  # Since midnight, as the wall clock shows it. "24:00" is a whole day.
    offset: np.ndarray  # Ahead of UTC.


def read_stamps(cells: pd.Series) -> Stamps:
    if cells.dtype.kind == "M":
        wall = seconds(cells.dt.tz_localize(None))
        offset = wall - seconds(cells.dt.tz_convert(None)) if cells.dt.tz else wall * np.nan
        return Stamps(wall - wall % DAY, wall % DAY, offset)
    if cells.dtype.kind == "m":
        clock = cells.dt.total_seconds().to_numpy()
        return Stamps(clock * np.nan, clock, clock * np.nan)
    if cells.dtype.kind in "iuf":
        return _from_numbers(cells)
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(cells.astype("string").fillna(""))))
    for old, new in _RESPELLINGS:
        text = pc.replace_substring_regex(text, old, new)
    parts = pc.extract_regex(text, _STAMP)

    def words(part: str) -> pd.Series:
        return pc.struct_field(parts, part).to_pandas().fillna("")

    def number(part: str) -> np.ndarray:
        found = pc.struct_field(parts, part)
        found = pc.cast(pc.if_else(pc.equal(found, ""), None, found), pa.float64())
        return found.to_numpy(zero_copy_only=False)

    half, hour, minute = words("half"), number("hour"), number("minute")
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    clock = np.rint(hour * HOUR + minute * 60 + np.nan_to_num(number("second")))
    offset = number("hours") * HOUR + np.nan_to_num(number("minutes")) * 60
    offset = np.where(words("sign") == "-", -offset, offset)
    named = words("zone").map(_ZONE_HOURS).to_numpy(dtype=float) * HOUR
    impossible = (hour > 25) | (minute > 59)
    return Stamps(
        np.where(impossible, np.nan, _days(words("date"), cells.name)),
        np.where(impossible, np.nan, clock),
        np.where(np.isnan(offset), named, offset),
    )


def seconds(moments: pd.Series | pd.Index) -> np.ndarray:
    """Whole seconds since 1970. Spreadsheets often hold 01:00 as 00:59:59.997."""
    return np.rint((moments.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def moments(since_1970: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(since_1970.astype(np.int64).astype("datetime64[s]")).as_unit("us")


def spelt(since_1970: float) -> str:
    return f"{pd.Timestamp(int(since_1970), unit='s'):%Y-%m-%d %H:%M}"


def are_packed_dates(numbers: pd.Series) -> bool:
    """Whether all are digits such as 20240131, and enough of them differ to rule out chance."""
    if not 19_000_101 <= numbers.min() <= numbers.max() < 2.2e13 or (numbers % 1).any():
        return False
    distinct = numbers.unique()
    return len(distinct) > 1 and all(re.fullmatch(PACKED_DATE, f"{n:.0f}") for n in distinct[:500])


def _from_numbers(cells: pd.Series) -> Stamps:
    """Digits such as 2024013123, Unix times, or a spreadsheet's serial days."""
    values = cells.to_numpy(dtype=float, na_value=np.nan)
    usual = np.nanmedian(values) if cells.notna().any() else 0
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}", f"{usual:.0f}"):
        return read_stamps(cells.map("{:.0f}".format))
    if 20_000 < usual < 80_000:
        wall, offset = np.rint((values - 25_569) * 1440) * 60, np.nan
    else:
        unit = next((u for u in (1, 1e3, 1e6, 1e9) if 3e8 < usual / u < 4e9), np.nan)
        wall, offset = np.rint(values / unit), 0
    return Stamps(wall - wall % DAY, wall % DAY, np.full(len(wall), offset))


def _days(dates: pd.Series, name: object) -> np.ndarray:
    """By the one format that reads the most. Of two such, a series has the shorter gaps."""
    codes, written = pd.factorize(dates)
    plain = pd.Series(
        [re.sub(r"(?<=\d)(st|nd|rd|th)\b|[-/.,\s年月日]+", " ", date) for date in written],
        dtype=object,
    ).map(lambda date: " ".join(date.split()))
    readings = []
    for form in _FORMATS:
        if "%Y%m" in form and not plain.str.fullmatch(r"\d{8}").any():
            continue
        if pd.to_datetime(plain[:20], format=form, errors="coerce").notna().any():
            read = pd.to_datetime(plain, format=form, errors="coerce")
            readings.append(seconds(read.where(read.dt.year.between(1700, 2250))))
    most = max((np.isfinite(days).sum() for days in readings), default=0)
    if not most:
        return np.full(len(dates), np.nan)
    best = [days for days in readings if np.isfinite(days).sum() == most]
    steps = [np.diff(np.unique(days[np.isfinite(days)])) for days in best]
    spans = [(gaps.max(initial=0), gaps.sum()) for gaps in steps]
    example = written[np.argmax(np.isfinite(best[0]))]
    if "." in example:  # Points are written only with the day first.
        return best[0][codes]
    best = [days for days, span in zip(best, spans, strict=True) if span == min(spans)]
    if not np.array_equal(best[0], best[-1], equal_nan=True):
        raise DataError(
            f"{example!r} in column {name!r} may have the day or the month first. "
            "Write the dates as year-month-day."
        )
    return best[0][codes]


def skipped_hours(wall: np.ndarray) -> np.ndarray:
    """Which wall-clock times some zone leaves out as its clocks go forward."""
    return np.any([_changing(wall, zone, forward=True) for zone in _ZONES], axis=0)


def repeated_hours(wall: np.ndarray) -> np.ndarray:
    """Which wall-clock times some zone has twice as its clocks go back."""
    return np.any([_changing(wall, zone, forward=False) for zone in _ZONES], axis=0)


def change_on(day: float, *, forward: bool, british: bool) -> int | None:
    """The start of the hour that is skipped or repeated on this day, in seconds from midnight."""
    hours = np.arange(0, DAY, HOUR)
    for zone in ("Europe/London",) * british + _ZONES:
        if (changing := _changing(day + hours, zone, forward)).any():
            return int(hours[changing][0])
    return None


def _changing(wall: np.ndarray, zone: str, forward: bool) -> np.ndarray:
    times = moments(wall)
    if forward:
        summer = np.ones(len(times), dtype=bool)
        return times.tz_localize(zone, ambiguous=summer, nonexistent="NaT").isna()
    return times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
