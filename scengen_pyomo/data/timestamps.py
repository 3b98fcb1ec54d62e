"""Read a column of dates or times, however it is spelt, and know when the clocks change."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..support.errors import DataError
from .periods import PACKED_MONTH, read_periods

HOUR = 3600
DAY = 86_400
WEEK = 7 * DAY
MONTH = 2_629_746  # On average.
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
    (r"^(\d{4}-\d\d-\d\d)(?:/| - | to )\d{4}-\d\d-\d\d$", r"\1"),
    (r" (\d\d?) ?([ap]m)$", r" \1:00\2"),
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
)
_ZONES_BY_HOURS = {
    0: "z utc gmt wet",
    1: "bst west cet mez",
    2: "cest mesz eet",
    3: "eest",
    -4: "edt",
    -5: "est cdt",
    -6: "cst mdt",
    -7: "mst pdt",
    -8: "pst",
}
_ZONE_HOURS = {zone: hours for hours, zones in _ZONES_BY_HOURS.items() for zone in zones.split()}
_YEARS = ("%Y", "%y")
_MONTHS = ("%b", "%B")
_FORMATS = (
    *("%Y %m %d", "%Y%m%d"),
    *(f"{order} {year}" for year in _YEARS for order in ("%d %m", "%m %d")),
    *(f"%d {month} {year}" for month in _MONTHS for year in _YEARS),
    *(f"{month} %d {year}" for month in _MONTHS for year in _YEARS),
    *(f"{year} {month} %d" for month in _MONTHS for year in _YEARS),
    "%y %m %d",
)
# Dates are regular if they fill two thirds of their steps, as working days do, and are enough to
# rule out chance.
_REGULAR_SHARE = 2 / 3
_FEWEST_REGULAR_DATES = 8
_FEWEST_PACKED_MONTHS = 6
_WEEK_NAME = r"(?i).*(week|woche|wk|kw)"

# One zone for each rule in wide use, the commonest first.
_ZONES = (
    *("Europe/Berlin", "America/New_York", "Europe/London", "Europe/Helsinki"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"),
    *("America/Mexico_City", "Asia/Jerusalem"),
)


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column's dates, times of day and offsets in seconds, with NaN where a cell does not say."""

    day: np.ndarray  # The date's midnight, since 1970.
    clock: np.ndarray  # Since midnight, as the wall clock shows it. "24:00" is a whole day.
    offset: np.ndarray  # Ahead of UTC.
    form: str | None = None  # The format by which dates in text were read.
    doubts: tuple[str, ...] = ()  # What to tell the user, if another format fits as well.

    @property
    def wall(self) -> np.ndarray:
        """Since 1970, as the wall clock shows it. A date without a time is its midnight."""
        return self.day + np.nan_to_num(self.clock)


def read_stamps(cells: pd.Series, form: str | None = None) -> Stamps:
    """Read datetimes, durations, numbers or text. Without a `form`, the text's own is inferred."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "M":
        wall = seconds(cells.dt.tz_localize(None))
        offset = wall - seconds(cells.dt.tz_convert(None)) if cells.dt.tz else wall * np.nan
        return Stamps(wall - wall % DAY, wall % DAY, offset)
    if cells.dtype.kind == "m":
        clock = cells.dt.total_seconds().to_numpy()
        return Stamps(clock * np.nan, clock, clock * np.nan)
    if cells.dtype.kind in "iuf":
        return _from_numbers(cells)
    # A long table has each time on many lines.
    codes, written = pd.factorize(cells.astype("string").fillna(""))
    text = pa.array(written, pa.large_string())
    read = (None if form else _from_iso(text)) or _from_text(text, cells.name, form)
    return replace(read, day=read.day[codes], clock=read.clock[codes], offset=read.offset[codes])


def _from_iso(text: pa.Array) -> Stamps | None:
    """What `_from_text` gives, but quickly, if all cells are like 2024-03-25 08:15:00."""
    if not pc.all(pc.match_substring_regex(text, r"^(19|20)\d\d-\d\d-\d\d[ T]\d\d:")).as_py():
        return None
    try:
        times = pc.cast(text, pa.timestamp("us")).to_pandas()
    except pa.ArrowInvalid:
        return None
    wall = times.to_numpy().astype(np.int64) / 1e6
    day = wall - wall % DAY
    return Stamps(day, np.rint(wall - day), day * np.nan, _FORMATS[0])


def _from_text(text: pa.Array, name: object, form: str | None) -> Stamps:
    """Dates with or without a time of day, times alone, or whole periods such as months."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    text = pc.replace_substring_regex(text, "[\u00a0\u202f]", " ")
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
    days, form, doubts = _read_days(words("date"), name, form)
    if np.isnan(days).all() and np.isnan(clock).all():
        if re.match(_WEEK_NAME, str(name)):
            text = pc.replace_substring_regex(text, r"^(\d{4})[-/.]?(\d\d)$", r"\1w\2")
        days = read_periods(text.to_pandas()) * DAY
    return Stamps(
        np.where(impossible, np.nan, days),
        np.where(impossible, np.nan, clock),
        np.where(np.isnan(offset), named, offset),
        form,
        doubts,
    )


def seconds(moments: pd.Series | pd.Index) -> np.ndarray:
    """Whole seconds since 1970. Spreadsheets often hold 01:00 as 00:59:59.997."""
    return np.rint((moments.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def moments(since_1970: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(since_1970.astype(np.int64).astype("datetime64[s]")).as_unit("us")


def spelt(since_1970: float) -> str:
    return f"{pd.Timestamp(int(since_1970), unit='s'):%Y-%m-%d %H:%M}"


def are_packed_dates(numbers: pd.Series) -> bool:
    """Whether all are digits such as 20240131 or 202401, and enough differ to rule out chance."""
    if not 190_001 <= numbers.min() <= numbers.max() < 2.2e13 or (numbers % 1).any():
        return False
    digits = [f"{number:.0f}" for number in numbers.unique()[:500]]
    ways = [(PACKED_DATE, 2), (PACKED_MONTH, _FEWEST_PACKED_MONTHS)]
    if re.match(_WEEK_NAME, str(numbers.name)):
        ways.append((r"(19|20)\d\d[0-5]\d", 2))
    return any(
        len(digits) >= fewest and all(re.fullmatch(way, cell) for cell in digits)
        for way, fewest in ways
    )


def _from_numbers(cells: pd.Series) -> Stamps:
    """Digits such as 2024013123, Unix times, or a spreadsheet's serial days."""
    values = cells.to_numpy(dtype=float, na_value=np.nan)
    # The lower median is one of the cells, while the mean of two dates need be no date.
    usual = np.nanquantile(values, 0.5, method="lower") if cells.notna().any() else 0
    packed = re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}", f"{usual:.0f}")
    if packed or (cells.notna().any() and are_packed_dates(cells.dropna())):
        return read_stamps(cells.map("{:.0f}".format))
    if 20_000 < usual < 80_000:
        wall, offset = np.rint((values - 25_569) * 1440) * 60, np.nan
    else:
        unit = next((u for u in (1, 1e3, 1e6, 1e9) if 3e8 < usual / u < 4e9), np.nan)
        wall, offset = np.rint(values / unit), 0
    return Stamps(wall - wall % DAY, wall % DAY, np.full(len(wall), offset))


def _read_days(
    dates: pd.Series, name: object, given: str | None
) -> tuple[np.ndarray, str | None, tuple[str, ...]]:
    """The days under the one format that reads the most cells, that format, and any doubt."""
    codes, written = pd.factorize(dates)
    plain = pd.Series(
        [re.sub(r"(?<=\d)(st|nd|rd|th)\b|[-/.,\s年月日]+", " ", date) for date in written],
        dtype=object,
    ).map(lambda date: " ".join(date.split()))
    readings = {}
    for form in [given] if given else _FORMATS:
        if "%Y%m" in form and not plain.str.fullmatch(r"\d{8}").any():
            continue
        if pd.to_datetime(plain[:20], format=form, errors="coerce").notna().any():
            read = pd.to_datetime(plain, format=form, errors="coerce")
            read = _within_a_century(read) if "%y" in form else read
            readings[form] = seconds(read.where(read.dt.year.between(1700, 2250)))
    most = max((np.isfinite(days).sum() for days in readings.values()), default=0)
    if not most:
        return np.full(len(dates), np.nan), None, ()
    fullest = {form: days for form, days in readings.items() if np.isfinite(days).sum() == most}
    first = np.argmax(np.isfinite(next(iter(fullest.values()))))
    example = f"{written[first]!r} in column {name!r}"
    chosen, *rivals = _likeliest_forms(fullest, written[first], example)
    doubt = (
        f"Read {example} as {spelt(np.nan_to_num(readings[chosen][first]))[:10]}, though its parts "
        "could be in another order. If that is wrong, write the dates as 2024-03-25."
    )
    return readings[chosen][codes], chosen, (doubt,) if rivals else ()


def _within_a_century(dates: pd.Series) -> pd.Series:
    """Give two-digit years the centuries that keep them together, so that 68 comes before 69."""
    years = np.unique(dates.dt.year.dropna())
    last = years[np.diff(years, append=years[0] + 100).argmax()]
    return dates.mask(dates.dt.year > last, dates - pd.DateOffset(years=100))


def _likeliest_forms(readings: dict[str, np.ndarray], spelling: str, example: str) -> list[str]:
    """The likeliest order of year, month and day, followed by any that cannot be ruled out.

    A reading that gives a regular series rules out those with twice as many steps for the same
    dates. Of the others, the one with the shortest gaps is taken. It is refused if it ties with
    another, or if only another puts the rows in order.
    """
    series: dict[str, np.ndarray] = {}
    for form, days in readings.items():
        days = pd.unique(days[np.isfinite(days)])
        unused = "." in spelling and form.startswith("%m")  # Nobody writes month.day.year.
        if not (series and unused) and not any(np.array_equal(days, d) for d in series.values()):
            series[form] = days
    gaps = {form: np.diff(np.sort(days)) for form, days in series.items()}
    if min(map(len, series.values())) >= _FEWEST_REGULAR_DATES:
        filled = {form: steps.min() / steps.mean() for form, steps in gaps.items()}
        if (best := max(filled.values())) >= _REGULAR_SHARE:
            series = {form: days for form, days in series.items() if filled[form] > best / 2}
    spans = {form: (gaps[form].max(initial=0), gaps[form].sum()) for form in series}
    chosen, *others = sorted(series, key=spans.__getitem__)
    ordered = [form for form, days in series.items() if len(set(np.sign(np.diff(days)))) < 2]
    # A short year seldom comes first, except with dashes.
    tied = [f for f in others if spans[f] == spans[chosen] and ("-" in spelling or f[:2] != "%y")]
    if tied or (ordered and chosen not in ordered):
        raise DataError(
            f"{example} may have the day or the month first, or the year. "
            "Write the dates as year-month-day, with the year in full."
        )
    return [chosen, *(form for form in others if form in ordered or not ordered)]


def skipped_hours(wall: np.ndarray) -> np.ndarray:
    """Which wall-clock times some zone leaves out as its clocks go forward."""
    return np.any([_changing(wall, zone, forward=True) for zone in _ZONES], axis=0)


def repeated_hours(wall: np.ndarray) -> np.ndarray:
    """Which wall-clock times some zone has twice as its clocks go back."""
    return np.any([_changing(wall, zone, forward=False) for zone in _ZONES], axis=0)


def change_on(day: float, *, forward: bool, british: bool) -> int | None:
    """The start of the hour that is skipped or repeated on this day, in seconds from midnight."""
    hours = np.arange(0, DAY, HOUR)
    for zone in ("Europe/London", *_ZONES) if british else _ZONES:
        if (changing := _changing(day + hours, zone, forward)).any():
            return int(hours[changing][0])
    return None


def _changing(wall: np.ndarray, zone: str, forward: bool) -> np.ndarray:
    times = moments(wall)
    if forward:
        summer = np.ones(len(times), dtype=bool)
        return times.tz_localize(zone, ambiguous=summer, nonexistent="NaT").isna()
    return times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
