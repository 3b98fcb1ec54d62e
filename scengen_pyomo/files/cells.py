"""Type the columns of a file: from text to numbers, flags, labels and missing cells."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..data.families import by_column
from ..data.names import in_one_spelling, kind_option
from ..data.periods import YEAR
from ..support.errors import DataError, counted, listing, notice, option
from ..support.tolerances import LARGEST_EXACT_INTEGER, SAME_VALUE
from .patterns import CURRENCY, CURRENCY_WORD, NO_NUMBER, matches

_FLAG_WORDS = [
    ({"yes", "true", "y", "t", "1"}, {"no", "false", "n", "f", "0"}),
    ({"wahr", "ja"}, {"falsch", "nein"}),
    ({"vrai", "oui"}, {"faux", "non"}),
    ({"verdadero"}, {"falso"}),
]
_ANY_CURRENCY = f"{CURRENCY}|{CURRENCY_WORD}"
# Statistical offices mark a number as provisional, estimated and so on.
_FOOTNOTE = r" [bcdefnprsu]{1,2}| ?\([a-z]\)| ?\[[a-z]\]| ?[*†‡]{1,3}"
_NO_NUMBER_WITH_NOTE = r": [a-z]{1,3}"
_FEWEST_MONTHS = 6
_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_INFINITY = r"(?i:[-+]?inf(inity)?)"
_LEADING = r"[-+]?[1-9]\d{0,2}"
_SPACED = r"([ ']\d{3})+"
_COMMAS = r"(,\d{2})*(,\d{3})|(,\d{3})+"  # In lakhs and crores, or in thousands.
_SPELLINGS = {
    ".": rf"{_PLAIN}|{_LEADING}({_COMMAS}|{_SPACED})(\.\d*)?|{_INFINITY}",
    ",": _PLAIN.replace(r"\.", ",") + rf"|{_LEADING}((\.\d{{3}})+|{_SPACED})(,\d*)?|{_INFINITY}",
}
_NUMBER = "|".join(_SPELLINGS.values())
_TIMESTAMP = r"\d{1,4}[-/.]\d\d?[-/.]\d\d(\d\d)?([ T]\d\d?:.*)?"
_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 10) for part in range(5)]
_CODES = np.array([*_NINES, *(-nines for nines in _NINES), -999.25, -32768, 1e20, -1e20, -9.99])
_FEWEST_OTHERS = 3


@dataclass(frozen=True, eq=False)
class _Numbers:
    """A column of numbers, before its decimal mark is known."""

    text: pd.Series  # The cells that are not missing, without units.
    marks: set[str]  # The decimal marks under which every one of them is a number.
    percent: bool


def typed_columns(
    body: pd.DataFrame,
    delimiter: str | None,
    decimal: str | None,
    na: Collection[str],
    kinds: Mapping[Any, Any],
) -> pd.DataFrame:
    """Give each column of text its type, with one decimal mark for the whole file."""
    columns: dict[Hashable, Any] = {}
    kinds = by_column(kinds, body.columns)
    for name, text in body.items():
        absent = text.isin(["", *na])
        present = text[~absent] if absent.any() else text
        columns[name] = _classified(name, present, kinds.get(name), decimal)
    numbers = {name: column for name, column in columns.items() if isinstance(column, _Numbers)}
    # One column that can only be read one way settles it for the others.
    settled = {
        mark for column in numbers.values() if len(column.marks) == 1 for mark in column.marks
    }
    for name, column in numbers.items():
        columns[name] = _parsed(column, _mark(name, column, settled, delimiter))
    return pd.DataFrame({name: _with_gaps(column, body.index) for name, column in columns.items()})


def code_kinds(keys: pd.DataFrame, kinds: Mapping[Any, Any]) -> dict[Hashable, str]:
    """The kind "label" for each column whose codes would merge as numbers, as 1.1 and 1.10 do."""
    found, stated = {}, by_column(kinds, keys.columns)
    for name, text in keys.items():
        # Programs write 7 as 7.0, so those two are one code.
        codes = text.drop_duplicates().str.removesuffix(".0").drop_duplicates()
        codes = codes[matches(codes, _PLAIN)]
        numbers = codes.astype(object).map(Decimal)
        if name not in stated and (again := numbers.duplicated()).any():
            same = codes[numbers == numbers[again].iloc[0]]
            notice(
                f"Read {name!r} as labels, to keep {listing(same)} apart. If they mean the same, "
                "write them alike."
            )
            found[name] = "label"
    return found


def _with_gaps(column: pd.Series, lines: pd.Index) -> pd.Series:
    if len(column) < len(lines) and column.dtype.kind in "bi":
        too_exact = column.dtype.kind == "b" or column.abs().max() > LARGEST_EXACT_INTEGER
        column = column.convert_dtypes() if too_exact else column
    return column.reindex(lines)


def _classified(name: Hashable, text: pd.Series, kind: Any, decimal: str | None) -> Any:
    if kind == "label" or (isinstance(kind, list | tuple) and isinstance(kind[0], str)):
        return _labels(text)
    if decimal != "," and matches(text, _PLAIN).all():
        as_months = kind is None and _are_months(text)
        return _labels(text) if as_months else _numbers(name, text, False, decimal)
    lowered = text.str.lower()
    known = ~lowered.isin(NO_NUMBER) & ~matches(lowered, _NO_NUMBER_WITH_NOTE)
    if len(text) and not known.any() and kind is None and not (lowered == "none").any():
        notice(
            f"Column {name!r} holds only {text.iloc[0]!r}, and is read as empty. If that is a "
            f"label, say {kind_option(name, 'label')}."
        )
        return _numbers(name, text[known], False, decimal)
    words = set(lowered[known].unique()[:12].tolist())
    for yes, no in _FLAG_WORDS:
        # A lone letter, or N beside F, is more likely a label.
        letters = all(len(word) == 1 for word in words) and words not in ({"y", "n"}, {"t", "f"})
        if words and words <= yes | no and not letters and not (lowered == "none").any():
            return lowered[known].isin(yes).astype(bool)
    if len(text) and matches(text, _TIMESTAMP).all():  # Spare a long log the search for amounts.
        return _labels(text)
    bare, percent = _without_units(text[known])
    numeric = matches(bare, _NUMBER)
    if numeric.any() and (noted := matches(bare, f"(?:{_NUMBER})(?:{_FOOTNOTE})")).any():
        notice(
            f"Read {counted(noted.sum(), 'number')} in column {name!r} without the mark behind, "
            f"such as {bare[noted.idxmax()]!r} on line {noted.idxmax()}."
        )
        bare, numeric = bare.str.replace(f"(?:{_FOOTNOTE})$", "", regex=True), numeric | noted
    if numeric.all() and (len(bare) or len(text) == 0):
        _warn_of_currencies(name, text)
        return _numbers(name, bare, percent, decimal)
    if numeric.sum() >= max(len(bare) / 2, 1) and kind != "ordered":
        line = numeric.idxmin()
        raise DataError(
            f"Column {name!r} holds numbers, but line {line} has {text[line]!r}. Correct it, call "
            f"it missing with {option('na', [text[line]])}, leave the line out with "
            f"{option('skip', [int(line)])}, or read the column as labels with "
            f"{kind_option(name, 'label')}."
        )
    measured = matches(bare, r"[<>~]?\s?[-+]?\d[\d.,]*\s?[^\d\s]{1,6}|[^\pL\pN\s]\s?\d[\d.,]*")
    if kind is None and (numeric.any() or measured.sum() > len(bare) / 2):
        line = (numeric | measured).idxmax()
        notice(
            f"Column {name!r} is read as labels, though it has cells like {text[line]!r} "
            f"(line {line}). If it holds amounts, remove the words and units; "
            f"{kind_option(name, 'label')} confirms labels."
        )
    return _labels(in_one_spelling(text) if kind is None else text)


def _are_months(text: pd.Series) -> bool:
    """Whether cells such as 01.2024 or 2024.01 are months, though they could be numbers."""
    for spelling in (rf"(0?[1-9]|1[0-2])\.{YEAR}", rf"{YEAR}\.(0[1-9]|1[0-2])"):
        if len(text) and re.fullmatch(spelling, text.iloc[0]) and matches(text, spelling).all():
            months = text.str.extract(spelling)[0]
            return bool(text.str.startswith("0").any() or months.nunique() >= _FEWEST_MONTHS)
    return False


def _warn_of_currencies(name: Hashable, text: pd.Series) -> None:
    found = pc.extract_regex(pa.array(text), f"(?P<sign>{_ANY_CURRENCY})").drop_null()
    if len(signs := pc.unique(pc.struct_field(found, "sign")).to_pylist()) > 1:
        notice(f"Column {name!r} mixes {listing(signs)}. Its amounts are read without converting.")


def _labels(text: pd.Series) -> pd.Series:
    return pd.Series(text.to_numpy(dtype=object), index=text.index).infer_objects()


def _without_units(text: pd.Series) -> tuple[pd.Series, bool]:
    """Strip what spreadsheets put around numbers. A percent sign must be on all of them."""
    codes, written = pd.factorize(text)
    cells = pa.array(written)
    for old, new in (
        ("[\u2212\u2013\uff0d]", "-"),
        ("\uff0e", "."),
        ("\uff0c", ","),
        ("\u2019", "'"),
        (r"""^'|^="(.*)"$""", r"\1"),
        (rf"^(?:{_ANY_CURRENCY}) *[-—]$|^[-—] *(?:{_ANY_CURRENCY})$", "0"),  # An accountant's zero.
        (rf"^([-+(]?) ?(?:(?:{CURRENCY}) *|(?:{CURRENCY_WORD}) +)", r"\1"),
        (rf"^([-+(]?)(?:{CURRENCY_WORD}|R) ?(\d[\d.,' ]*[.,]\d\d\)?)$", r"\1\2"),
        (rf" *(?:{_ANY_CURRENCY})(\)?)$", r"\1"),
        (r"(\d)[.,]-$", r"\1"),  # No cents, as in 12,-
        (r"^\(([\d.,' ]+)\)$", r"-\1"),
        (r"^([\d.,' ]+)-$", r"-\1"),
    ):
        cells = pc.replace_substring_regex(cells, old, new)
    text = pd.Series(pd.array(cells, text.dtype).take(codes), index=text.index)
    percent = len(text) > 0 and bool(text.str.endswith("%").all())
    return (text.str.replace(" ?%$", "", regex=True) if percent else text), percent


def _numbers(name: Hashable, text: pd.Series, percent: bool, decimal: str | None) -> _Numbers:
    fits = {mark: matches(text, _SPELLINGS[mark]) for mark in decimal or ".,"}
    marks = {mark for mark, fit in fits.items() if fit.all()}
    if not marks:
        cells = " and ".join(
            f"{text[fit.idxmin()]!r} on line {fit.idxmin()}" for fit in fits.values()
        )
        raise DataError(
            f"Column {name!r} has {cells}, which no one decimal mark explains. Write its numbers "
            f"one way, or name the mark with {option('decimal', ',' if decimal == '.' else '.')}."
        )
    if matches(text, r"0\d+").any():
        notice(
            f"Column {name!r} loses its leading zeros as numbers. "
            f"If they are codes, say {kind_option(name, 'label')}."
        )
    if percent:
        notice(f"Column {name!r} is in percent, and is read as fractions: 50% is 0.5.")
    return _Numbers(text, marks, percent)


def _mark(name: Hashable, column: _Numbers, settled: set[str], delimiter: str | None) -> str:
    """The column's decimal mark. If its cells allow both, the other columns decide."""
    if len(column.marks) == 1:
        return min(column.marks)
    doubtful = column.text[column.text.str.contains("[.,]")]
    if doubtful.empty:
        return "."
    if len(settled) == 1:
        return min(settled)
    line, cell = doubtful.index[0], doubtful.iloc[0]
    # A point for thousands is common only with semicolons. But no format of decimals writes
    # 950 beside 1.200.
    mixed = len(doubtful) < len(column.text)
    suspect = delimiter == ";" or (mixed and doubtful.str.endswith("0").any())
    if not (suspect or doubtful.str.contains(",").any()):
        if mixed and delimiter == "\t":
            notice(
                f"Read {cell!r} on line {line} as a decimal. If its point parts thousands, say "
                f"{option('decimal', ',')}."
            )
        return "."
    raise DataError(
        f"{cell!r} on line {line}, column {name!r}, is ambiguous: its mark may part thousands or "
        f"decimals. Name the decimal mark with {option('decimal', '.')} or "
        f"{option('decimal', ',')}."
    )


def _parsed(column: _Numbers, mark: str) -> pd.Series:
    text = column.text
    if text.str.contains(r"[ ',+]" if mark == "." else r"[ ',+.]").any():
        text = text.str.replace(r"^\+|[ ',]" if mark == "." else r"^\+|[ '.]", "", regex=True)
        text = text.str.replace(",", ".")
    if len(text) and not column.percent and matches(text, r"-?\d+(\.0*)?").all():
        return pd.Series(
            whole_numbers(text.str.replace(r"\.0*$", "", regex=True)), index=text.index
        )
    try:
        values = pc.cast(pa.array(text), pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        values = np.array([float(cell) for cell in text])
    if column.percent:  # Dividing would turn 7% into 0.07000000000000001.
        values = np.array([float(f"{value / 100:.15g}") for value in values])
    elif len(text) and (np.abs(values) < LARGEST_EXACT_INTEGER).all() and (values % 1 == 0).all():
        values = values.astype(np.int64)
    return pd.Series(values, index=text.index)


def whole_numbers(text: pd.Series) -> np.ndarray:
    """As int64, or as Python's own integers where they are too large for it."""
    try:
        return pc.cast(pa.array(text), pa.int64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        values = [int(cell) for cell in text]  # Python also reads other scripts' digits.
        return np.array(values, dtype=np.int64 if max(map(abs, values)) < 2**63 else object)


def without_codes(frame: pd.DataFrame, na: Collection[str]) -> pd.DataFrame:
    """Blank the cells that equal a word in `na`, so that -999 covers -999.0 too."""
    words = [str(word) for word in na]
    codes = [float(w.replace(",", ".")) for w in words if re.fullmatch(r"-?\d+(\.\d*|,\d\d?)?", w)]
    frame = frame.copy() if words else frame
    for name, cells in frame.items() if words else ():
        if (named := cells.isin(codes if cells.dtype.kind in "iuf" else words)).any():
            frame[name] = cells.mask(named)
    return frame


def warn_of_codes(frame: pd.DataFrame) -> None:
    """Name the usual codes, where they lie far from all else in their column."""
    found: dict[float, int] = {}
    names = []
    for name, cells in frame.select_dtypes(["integer", "floating"]).items():
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        if len(far := _far_codes(values[np.isfinite(values)])):
            names.append(name)
            for code, count in zip(*np.unique(far, return_counts=True), strict=True):
                found[code] = found.get(code, 0) + count
    if found:
        codes, cells = [f"{code:.15g}" for code in found], sum(found.values())
        notice(
            f"{' and '.join(codes)}, in {cells:,} cell{'' if cells == 1 else 's'} of "
            f"{listing(names, 4)}, is a likely code for missing, but was read as a number. If it "
            f"is a code, say {option('na', codes)}."
        )


def _far_codes(values: np.ndarray) -> np.ndarray:
    if not len(values) or (values.min() not in _CODES and values.max() not in _CODES):
        return values[:0]
    suspect = np.isin(values, _CODES) & ((values < 0) | (values > np.median(values) - SAME_VALUE))
    codes, others = values[suspect], values[~suspect]
    if len(others) < _FEWEST_OTHERS:
        return codes[codes <= -99]
    low, high = others.min(), others.max()
    below = (codes < low - (high - low) / 2) | ((codes <= -99) & (low >= 0))
    return codes[(below & (codes < 0)) | (codes > high + (high - low))]
