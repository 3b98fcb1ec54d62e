"""A text file or a workbook's sheet as a grid of text cells, indexed by line number."""

from __future__ import annotations

import csv
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..data.names import plain_text
from ..data.table import MOST_CELLS, MOST_COLUMNS, PROBABILITY
from ..support.errors import DataError, listing, notice, option, suggestion
from ..support.tolerances import LARGEST_EXACT_INTEGER
from .saved import as_saved
from .writing import SHEET_NAME

TEXT = pd.StringDtype("pyarrow")
_DELIMITERS = "\t;,|"
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_MOST_BROKEN = 50
_LONG_TEXT = 200_000
_CUT = "\x00"  # No text holds it, as decoding has checked.
_ROWS_AT_A_TIME = 20_000
MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells of text, indexed by line number. `widths` has each line's count of cells."""

    cells: pd.DataFrame
    widths: pd.Series
    filled: np.ndarray
    delimiter: str | None  # None for a sheet, whose numbers are written with a point.
    broken: dict[int, str]  # Why a line could not be split. Outside the table that is no fault.

    def take(self, lines: np.ndarray | slice) -> Grid:
        return replace(
            self,
            cells=self.cells.iloc[lines],
            widths=self.widths.iloc[lines],
            filled=self.filled[lines],
        )


def unsplit(line: int, reason: str) -> DataError:
    return DataError(
        f"Line {line} cannot be split into cells ({reason}). Check its quotation marks, or "
        f"name the separator, as in {option('sep', ';')}."
    )


def check_extent(columns: int, cells: int) -> None:
    if columns > MOST_COLUMNS or cells > MOST_CELLS:
        raise DataError(
            f"The table is beyond the limits of {MOST_COLUMNS:,} columns and {MOST_CELLS:,} "
            "cells. Keep the columns that the model reads, or a sample of the rows."
        )


def unfenced(text: str) -> str:
    """The text without the code fence that it had on the page from which it was copied."""
    fenced = re.fullmatch(r"(?s)```\w*(\r?\n.*\n)```\s*", text)
    return fenced[1] if fenced else text


def text_grid(text: str, sep: str | None) -> Grid:
    text = unfenced(text)
    declared = re.match(r'"?sep=(.)"?[,;\t]*(\r\n|\r|\n)', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiter = _given(sep) if sep else declared[1] if declared else _sniffed(_head(text))
    if len(text) > _LONG_TEXT and (grid := _split_at_once(text, delimiter)):
        return grid
    broken: dict[int, str] = {}
    return replace(grid_of(_records(text, delimiter, broken), delimiter), broken=broken)


def _given(sep: str) -> str:
    sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep.lower(), sep)
    if len(sep) != 1 or sep in '"\r\n':
        raise DataError(f"The separator must be one character, 'tab' or 'space', not {sep!r}.")
    return sep


def _split_at_once(text: str, delimiter: str) -> Grid | None:
    """What `_records` gives, but quickly. None unless each line is a record with tidy quotes."""
    if delimiter not in _DELIMITERS:
        return None
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n")
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    if has_quotes := '"' in text:
        cell = f'("(?:[^"]|"")*"|[^"{delimiter}]*)[{delimiter}]'
        lines = pc.binary_join_element_wise(lines, *pa.array(["", delimiter], lines.type))
        if not pc.all(pc.match_substring_regex(lines, f"^(?:{cell})*$")).as_py():
            return None
        lines = pc.utf8_slice_codeunits(
            pc.replace_substring_regex(lines, cell, rf"\1{_CUT}"), 0, -1
        )
    records = pc.split_pattern(lines, _CUT if has_quotes else delimiter)
    flat, starts = records.flatten(), records.offsets.to_numpy()
    if has_quotes:
        unquoted = pc.replace_substring(pc.utf8_slice_codeunits(flat, 1, -1), '""', '"')
        flat = pc.if_else(pc.starts_with(flat, '"'), unquoted, flat)
    widths = np.diff(starts)
    check_extent(widths.max(), int(widths.max()) * len(widths))
    columns = {
        place: pd.array(flat.take(pa.array(starts[:-1] + place, mask=widths <= place)), TEXT)
        for place in range(widths.max())
    }
    return _grid(pd.DataFrame(columns), np.arange(1, len(widths) + 1), widths, delimiter)


def _records(text: str, delimiter: str, broken: dict[int, str]) -> Iterator[tuple[int, list[str]]]:
    """Split the text into records, each with its line number. `broken` collects the failures."""
    # A space after a closing quote is padding, which the strict reader would refuse.
    if '" ' in text and delimiter != " ":
        quoted = rf'("(?:[^"]|"")*")(?: +(?=[{re.escape(delimiter)}\r\n]|$))?'
        text = re.sub(quoted, r"\1", text)
    line, position = 1, 0
    taken: list[re.Match[str]] = []

    def remembered(start: int) -> Iterator[str]:
        for match in _LINE.finditer(text, start):
            taken.append(match)
            yield match[0]

    while position < len(text):
        lines = remembered(position)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for record in reader:
                yield line, record
                line += len(taken)
                taken.clear()
            return
        except csv.Error as error:
            broken[line] = str(error)
            if len(broken) > _MOST_BROKEN:
                raise unsplit(*min(broken.items())) from None
            yield line, [taken[0][0]]
            line, position = line + 1, taken[0].end()
            taken.clear()


def _head(text: str) -> str:
    """The first lines, past the comments but for the last, which may be the header."""
    comments = re.match(r"(?:#[^\r\n]*[\r\n]+(?=#)){0,2000}", text)
    start = comments.end() if comments else 0
    return text[start : start + 100_000]


def _sniffed(head: str) -> str:
    """The separator that splits the most lines alike, the header among them."""

    def support(delimiter: str) -> float:
        records: list[list[str]] = []
        broken: dict[int, str] = {}
        with suppress(DataError):
            split = islice(_records(head, delimiter, broken), 200)
            records.extend(r for line, r in split if any(r) and line not in broken)
        if not records:
            return 0
        width, count = Counter(len(r) for r in records).most_common(1)[0]
        widest = max(len(r) for r in records[:5])
        if width < 2:
            return _rows_among_prose(records) or 0.5 * (widest > 1 and len(records[0]) > 1)
        # A decimal comma splits the lines of a one-column file too, but not its header.
        header = any(
            len(r) > 1 and not any(re.match(r"[-+.]?\d", c) for c in r[:1]) for r in records[:20]
        )
        count = count if header or len(records[0]) > 1 else _rows_among_prose(records)
        return count + (len(records[0]) == width) / 2

    scores = {delimiter: support(delimiter) for delimiter in _DELIMITERS}
    best = max(scores.values())
    if best < 1 and _are_aligned(head.splitlines()[:200]):
        return " "
    if best:
        # Commas also turn up inside numbers and labels, so they must win clearly.
        return next(d for d in _DELIMITERS if scores[d] >= (best if d == "|" else 0.75 * best))
    lines = [line.split() for line in head.splitlines()[:50] if line.strip() and line[0] != "#"]
    spaced = lines[1:] and all(len(cells) == len(lines[0]) > 1 for cells in lines)
    numeric = all(re.fullmatch(r"[-+\d.eE]+", cell) for cells in lines[1:] for cell in cells)
    return " " if spaced and numeric else "\x1f"  # One column: no character splits it.


def _are_aligned(lines: list[str]) -> bool:
    """Whether most lines are two or more amounts with spaces between, under as many names."""
    rows = [line.split() for line in lines if line.strip()]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    counts = [
        sum(bool(re.fullmatch(r"[-+]?[\d.]+|\d{4}-\d\d-\d\d\S*", cell)) for cell in row)
        for row in rows
        if len(row) == width
    ]
    return 0 in counts and sum(count > 1 for count in counts) > max(len(rows) / 2, 2)


def _rows_among_prose(records: list[list[str]]) -> int:
    """The longest run of lines that are alike in width, with a header and then numbers."""
    runs = (list(run) for width, run in groupby(records, len) if width > 1)
    return max(
        (
            len(run)
            for run in runs
            if len(run) > 2
            and not re.match(r"[-+.]?\d", run[0][0])
            and all(any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in row) for row in run[1:3])
        ),
        default=0,
    )


def grid_of(records: Iterable[tuple[int, list[str]]], delimiter: str | None) -> Grid:
    parts, widths, lines, total = [], [], [], 0
    remaining = iter(records)
    while chunk := list(islice(remaining, _ROWS_AT_A_TIME)):
        lines += [line for line, _ in chunk]
        widths += (counts := [len(record) for _, record in chunk])
        total += max(counts) * len(chunk)
        check_extent(max(counts), total)
        columns = zip_longest(*(record for _, record in chunk), fillvalue="")
        arrays = [pd.array(pa.array(column, pa.large_string()), TEXT) for column in columns]
        parts.append(pd.DataFrame(dict(enumerate(arrays)), index=range(len(chunk))))
    if not total:
        raise DataError("The file has no rows. It needs a header and at least one row of values.")
    return _grid(pd.concat(parts), lines, widths, delimiter)


def _grid(cells: pd.DataFrame, lines: Any, widths: Any, delimiter: str | None) -> Grid:
    cells = cells.fillna("").set_axis(lines)
    cells = pd.DataFrame({place: _as_typed(column).str.strip() for place, column in cells.items()})
    filled = (cells != "").to_numpy(dtype=bool)
    return Grid(cells, pd.Series(np.array(widths, dtype=int), index=lines), filled, delimiter, {})


def _as_typed(column: pd.Series) -> pd.Series:
    """The cells with composed accents and plain spaces."""
    if pc.all(pc.string_is_ascii(pa.array(column))).as_py():
        return column
    codes, written = pd.factorize(column)
    plain = pd.array([plain_text(cell) for cell in written.tolist()], TEXT)
    return pd.Series(plain.take(codes), column.index)


def check_spread(raw: bytes) -> None:
    """Refuse a sheet that one stray cell stretches beyond any memory."""
    with suppress(zipfile.BadZipFile, zlib.error), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            with archive.open(name) as part:
                declared = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            if not declared or _column(declared[1]) * int(declared[2]) <= MOST_CELLS:
                continue
            # The declared range counts cells that are only formatted, too.
            cells = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</c>)', archive.read(name))
            letters = max((letters for letters, _ in cells), key=_column, default=b"A")
            rows = max((int(row) for _, row in cells), default=0)
            if _column(letters) * rows > MOST_CELLS:
                raise DataError(
                    f"A sheet reaches to column {letters.decode()} and row {rows:,}, beyond the "
                    f"limit of {MOST_CELLS:,} cells. Delete what lies outside the table."
                )


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def saved_workbook(raw: bytes) -> pd.DataFrame | None:
    """Our own workbook, whose cells are taken with the types that they have."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        rows = book.get_sheet_by_index(0).to_python() if book.sheet_names == [SHEET_NAME] else []
    except CalamineError:
        return None
    if len(rows) < 2 or rows[0][-1] != PROBABILITY or len(set(rows[0])) < len(rows[0]):
        return None
    columns: dict[Any, list[Any]] = {}
    for name, *cells in zip(*rows, strict=True):
        # A workbook has one type for all numbers.
        integer = all(
            not isinstance(c, float) or (c.is_integer() and abs(c) <= LARGEST_EXACT_INTEGER)
            for c in cells
        )
        columns[name] = [
            None if c == "" else int(c) if integer and isinstance(c, float) else c for c in cells
        ]
    return as_saved(columns)


def sheet_grid(raw: bytes, sheet: str | int | None) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if sheet is None:
            filled = [name for name in names if book.get_sheet_by_name(name).height] or names
            sheet = filled[0]
            if len(filled) > 1:
                notice(
                    f"Read the sheet {sheet!r} of {listing(filled)}. "
                    f"{option('sheet', filled[1])} picks another."
                )
        elif str(sheet) not in names and str(sheet).isdigit() and 0 < int(sheet) <= len(names):
            sheet = names[int(sheet) - 1]
        if str(sheet) not in names:
            raise DataError(f"The workbook has no sheet {sheet!r}. {suggestion(sheet, names)}")
        cells = book.get_sheet_by_name(str(sheet))
        rows = cells.to_python(skip_empty_area=False)
        _fill_merged(rows, cells.merged_cell_ranges or [])
    except CalamineError as error:
        raise DataError(
            f"The file cannot be read as a workbook ({error}). Save it again."
        ) from None
    return grid_of(enumerate(([_sheet_text(cell) for cell in row] for row in rows), 1), None)


def _fill_merged(rows: list[list[Any]], ranges: Iterable[Any]) -> None:
    """Repeat a cell that is merged downwards on each of its lines that has values."""
    for (top, column), (bottom, _) in ranges:
        for row in rows[top + 1 : bottom + 1]:
            # A line of words alone belongs to a title or a header.
            if column < len(row) and not all(isinstance(cell, str) for cell in row):
                row[column] = rows[top][column]


def _sheet_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < LARGEST_EXACT_INTEGER:
        return str(int(cell))
    return str(cell)
