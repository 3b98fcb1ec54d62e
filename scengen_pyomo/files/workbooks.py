"""A workbook's sheet as a grid, or as the scenario file that it is."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from contextlib import suppress
from typing import Any

import pandas as pd

from ..data.table import MOST_CELLS, PROBABILITY
from ..support.errors import DataError, listing, notice, option, suggestion
from .grid import Grid, grid_of
from .saved import as_saved
from .writing import SHEET_NAME

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def check_spread(raw: bytes) -> None:
    """A sheet is read as a full rectangle, which one stray cell can stretch beyond any memory."""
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
        whole = all(not isinstance(c, float) or (c.is_integer() and abs(c) <= 2**53) for c in cells)
        columns[name] = [
            None if c == "" else int(c) if whole and isinstance(c, float) else c for c in cells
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
        rows = book.get_sheet_by_name(str(sheet)).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(
            f"The file cannot be read as a workbook ({error}). Save it again."
        ) from None
    return grid_of(enumerate(([_sheet_text(cell) for cell in row] for row in rows), 1), None)


def _sheet_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return str(cell)
