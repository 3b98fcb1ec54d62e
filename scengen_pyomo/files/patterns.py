"""What a cell of text looks like: a gap, a word, a number or a time."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..data.periods import MONTH_NAME, PERIOD, YEAR
from ..data.timestamps import PACKED_DATE

GAP, WORD, NUMBER, MOMENT = range(4)
CURRENCY = r"[A-Z]{0,3}\$|[€£¥₹₩₽₺₪₫₱฿₴₦]|USD|EUR|GBP|CHF|Kč|zł"
# These could also start a code, so they need a space before the amount, or cents in it.
CURRENCY_WORD = (
    r"AUD|BRL|CAD|CNY|CZK|DKK|HKD|HUF|INR|JPY|KRW|MXN|NOK|NZD|PLN|RON|SEK|SGD|TRY|ZAR"
    r"|[kK]r\.?|Fr\.|Rs\.?|Rp|RM|Ft|lei|TL|円|元"
)
_SIGN = f"(?:{CURRENCY}|(?:{CURRENCY_WORD}) | (?:{CURRENCY_WORD}))?"
NUMBER_LIKE = rf"[-+(\u2212]?{_SIGN}\s?[-+(]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s?{_SIGN}[%)]?"
NO_NUMBER = {
    *("na", "n/a", "n.a.", "n/e", "#n/a", "#na", "nan", "-nan", "<na>", "null", "none"),
    *("\\n", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "....", "\u2026", ":", "?"),
    *("n.d.", "(na)", "#div/0!", "#value!", "#ref!", "#num!", "#nv"),
}
_DAY = r"\d{1,2}(st|nd|rd|th)?"
_DATE = "|".join(
    [
        rf"{YEAR}([-/.] ?\d{{1,2}}){{1,2}}\.?",
        rf"(\d{{1,2}}[-/.] ?){{2}}({YEAR}|\d\d)",
        rf"({_DAY}[-/. ]*)?{MONTH_NAME}[-/, ]*'?({YEAR}|\d\d)",
        rf"{MONTH_NAME}[-/ ]*{_DAY}([-/, ]+({YEAR}|\d\d))?",
        rf"{_DAY}[-/. ]+{MONTH_NAME}",
        rf"{YEAR}[-/ ]{MONTH_NAME}([-/ ]{_DAY})?",
        PERIOD,
        rf"{YEAR}年\d{{1,2}}月(\d{{1,2}}日)?",
    ]
)
_ZONE = r"\(?(z|utc|gmt|bst|[cew]es?t|mes?z|[ecmp][sd]t)?([-+]\d\d?(:?\d\d)?)?\)?"
_CLOCK = rf"\d{{1,2}}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?{_ZONE}"
_POINT = (
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?({_DATE})([t, _]+{_CLOCK}|t\d\d)?|{_CLOCK}"
    rf"|{YEAR}[01]\d[0-3]\d([:t ]\d\d(\d\d){{0,2}}z?|[t ]{_CLOCK})"
)
_UNTIL = r"( ?(-|\u2013|/|to|bis) ?"
_MOMENT = re.compile(rf"({_POINT}){_UNTIL}({_POINT}))?", re.I)
_CLOCKS = re.compile(rf"{_CLOCK}{_UNTIL}{_CLOCK})?", re.I)
_FEW_LINES = 50
# Rough, and quick enough for every line of a file.
_VALUE = r"[^\pL\d]{0,3}\d[^\pL]*([eE][-+]?\d+)?|\d{1,8}[-/.:]\d.*"


def matches(text: pd.Series, pattern: str) -> pd.Series:
    """Which cells fit as a whole. Before 2.3.3, pandas' `fullmatch` anchors `a|b` wrongly."""
    cells = pa.array(text, pa.large_string())
    # The digits of all scripts take ten times as long to compile, which tells in a wide table.
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        pattern = pattern.replace(r"\d", r"\p{Nd}")
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    return pd.Series(found.to_numpy(zero_copy_only=False), index=text.index, dtype=bool)


def matches_in(cells: pd.DataFrame, pattern: str) -> np.ndarray:
    """As `matches`, for a few lines of many columns at once."""
    flat = pd.Series(cells.to_numpy(dtype=object).ravel(), dtype=object)
    return matches(flat, pattern).to_numpy().reshape(cells.shape)


def is_moment(cell: str) -> bool:
    """A date, a time of day, both, or a range from one to another."""
    return bool(_MOMENT.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCKS.fullmatch(cell))


def shapes(cells: Iterable[str], na: Collection[str] = ()) -> np.ndarray:
    return np.array([GAP if cell in na else _shape(cell) for cell in cells])


def _shape(cell: str) -> int:
    if not cell or cell.lower() in NO_NUMBER:
        return GAP
    if re.fullmatch(r"[-+]?\d+([.,]\d+)?", cell):
        return MOMENT if re.fullmatch(PACKED_DATE, cell) else NUMBER
    return MOMENT if is_moment(cell) else NUMBER if re.fullmatch(NUMBER_LIKE, cell) else WORD


def holding_values(cells: pd.DataFrame) -> np.ndarray:
    """Which lines have a number or a time. Most show one early, so few are read to their end."""
    found = np.zeros(len(cells), dtype=bool)
    for place in range(cells.shape[1]):
        left = np.flatnonzero(~found)
        if len(left) <= _FEW_LINES:
            found[left] = matches_in(cells.iloc[left, place:], _VALUE).any(axis=1)
            break
        found[left] = matches(cells.iloc[:, place].take(left), _VALUE)
    return found
