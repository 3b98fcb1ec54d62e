"""Weeks, months, quarters and half years that are written as such, as in 2024-W09 or Q1 2024."""

from __future__ import annotations

import re
from datetime import date

import numpy as np
import pandas as pd

_MONTHS = (
    *("jan(?:uary?|vier)?", "feb(?:ruary?)?", "mar(?:ch|s)?|märz?|mrz", "apr(?:il)?", "ma[yi]"),
    *("jun[ei]?", "jul[yi]?", "aug(?:ust)?", "sep(?:t(?:ember)?)?", "o[ck]t(?:ober)?"),
    *("nov(?:ember)?", "de[cz](?:ember)?"),
)
MONTH_NAME = rf"(?:{'|'.join(_MONTHS)})\.?"
YEAR = r"(?:1[89]|2[01])\d\d"
_UNITS = {
    "week": r"(?:w|wk|week|kw|cw)\.? ?\d\d?",
    "month": rf"m\d\d?|{MONTH_NAME}",
    "quarter": r"(?:q|qtr|quarter) ?[1-4]|[1-4]q",
    "half": r"[hs][12]",
}
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}
_PART = "|".join(_UNITS.values())
_NAMED = f"{MONTH_NAME}|{_UNITS['quarter']}"
_BETWEEN = r"[-/., ]*"
# Each has a year and a part of it. A bare number is a month.
_SPELLINGS = (
    rf"(?P<year>{YEAR}){_BETWEEN}(?P<part>{_PART})(?:-(?P<weekday>[1-7]))?",
    rf"(?P<part>{_PART}){_BETWEEN}(?P<year>{YEAR})",
    rf"(?P<year>{YEAR})[-/.年] ?(?P<part>\d\d?)月?",
    rf"(?P<part>\d\d?)[-/. ](?P<year>{YEAR})",
    rf"(?P<part>{_NAMED})[-/ ]?'?(?P<year>\d\d)",
    rf"(?P<year>\d\d)[-/ ]?(?P<part>{_NAMED})",
)
PERIOD = re.sub(r"\?P<\w+>", "?:", "|".join(_SPELLINGS))
PACKED_MONTH = r"(?P<year>(?:19|20)\d\d)(?P<part>0[1-9]|1[0-2])"
_PATTERNS = [re.compile(spelling) for spelling in (*_SPELLINGS, PACKED_MONTH)]
_EPOCH = date(1970, 1, 1)
_LAST_SHORT_YEAR = 68  # As in POSIX, 68 is 2068 and 69 is 1969.


def read_periods(text: pd.Series) -> np.ndarray:
    """The first day of each period in lower-case `text`, in days since 1970, or else NaN."""
    codes, written = pd.factorize(text)
    found = [next(filter(None, (p.fullmatch(cell) for p in _PATTERNS)), None) for cell in written]
    short = [match for match in found if match and len(match["year"]) == 2]
    parts = np.array([match["part"] for match in short])
    if len(short) > 2 and (parts[1:] == parts[:-1]).mean() > 0.5:
        return np.full(len(text), np.nan)  # Jan-24, Jan-25 and Jan-26 are days without a year.
    last = _last_short_year([int(match["year"]) for match in short])
    return np.array([_first_day(match, last) if match else np.nan for match in found])[codes]


def period_unit(text: str) -> str | None:
    """Whether lower-case `text` is a "week", "month", "quarter", "half" or "year", if any."""
    if re.fullmatch(f"(?:fy ?)?{YEAR}", text):
        return "year"
    if match := next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None):
        return _unit(match["part"]) or "month"
    return _unit(text)


def _unit(part: str) -> str | None:
    return next((unit for unit, words in _UNITS.items() if re.fullmatch(words, part)), None)


def _last_short_year(years: list[int]) -> int:
    """The last two-digit year that is read as 20xx, chosen so that the years stay together."""
    distinct = np.unique([*years] or [0])
    gaps = np.diff(distinct, append=distinct[0] + 100)
    return _LAST_SHORT_YEAR if distinct[0] > _LAST_SHORT_YEAR else int(distinct[gaps.argmax()])


def _first_day(match: re.Match[str], last_short_year: int) -> float:
    """One period's first day, in days since 1970. Weeks are those of ISO 8601."""
    year, part = int(match["year"]), match["part"]
    if year < 100:
        year += 2000 if year <= last_short_year else 1900
    unit = _unit(part) or "month"
    if digits := re.search(r"\d+", part):
        number = int(digits[0])
    else:
        number = next(n for n, name in enumerate(_MONTHS, 1) if re.match(name, part))
    try:
        if unit == "week":
            first = date.fromisocalendar(year, number, int(match.groupdict().get("weekday") or 1))
        else:
            first = date(year, (number - 1) * _MONTHS_IN[unit] + 1, 1)
    except ValueError:
        return np.nan
    return (first - _EPOCH).days
