"""`read_table`: from a file as people save it to a clean DataFrame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd

from ..data.absences import Absent
from ..data.families import expanded
from ..data.pivoting import Pivot
from ..data.table import Kinds
from ..support.output import restores_filters
from .content import Spelling
from .roles import bookkeeping_columns, without
from .shaping import Shape, read_shaped
from .unpacking import FileSource


@restores_filters
def read_table(
    source: FileSource,
    *,
    columns: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    kinds: Kinds | None = None,
    set_aside: bool = False,
    pivot: Pivot | None = None,
    absent: Absent = None,
    transpose: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    skip: Sequence[int] = (),
    na: Sequence[str] = (),
    totals: Literal["error", "drop", "keep"] = "error",
) -> pd.DataFrame:
    r"""Read a table from a CSV, TSV, Excel, Parquet or JSON file.

    The format, the encoding and the separators are found from the content, so most files need no
    option.

    Args:
        source: A path, an open file, or "-" for standard input.
        columns: Keep only these columns. Here and below, the name of an indexed column, such as
            "load", stands for all its entries.
        drop: Leave out these columns.
        kinds: The kinds of some columns, as in `generate`. A "label" column stays text.
        set_aside: Leave out dates, row numbers and identifiers, as the commands do.
        pivot: The period, item and quantity columns of a long table, to get a column for each item.
            With lists, as in `("date", ["store", "item"], ["sold", "price"])`, each quantity
            becomes an indexed column, and the period stays. Without a quantity, the lines are
            counted.
        absent: What no line means in a pivot: 0 or "missing". By default it is 0, but days on which
            a shop seems to have been closed get no row.
        transpose: The file has the periods across and the items down.
        sheet: A workbook's sheet, by name or counted from 1, a file in a zip, or a JSON key.
        encoding: The text's encoding.
        sep: The character between cells.
        decimal: The decimal mark.
        header: The header's line, counted from 1. 0 if there is none.
        names: The columns' names, in place of the header's.
        skip: Lines to leave out, counted from 1.
        na: Further words or numbers that mean a missing cell.
        totals: Whether a row that looks like a total is an "error", or one to "drop" or to "keep".

    Returns:
        The table, with a row for each period or observation.

    Raises:
        DataError: The file cannot be read as a table.

    Examples:
        >>> from io import StringIO
        >>> sg.read_table(StringIO("tea;cake\n1,5;12\n2,25;9\n"))
            tea  cake
        0  1.50    12
        1  2.25     9
    """
    shape = Shape(_listed(columns), _listed(drop), pivot, absent=absent)
    spelling = Spelling(
        sheet, encoding, sep, decimal, header, names, skip, _listed(na), totals, transpose
    )
    frame = read_shaped(source, spelling, kinds or {}, shape)[0]
    if set_aside and not shape.columns:
        roles, kept = bookkeeping_columns(frame), expanded(kinds or {}, frame.columns)
        frame = without(frame, {name: roles[name] for name in roles if name not in kept})
    return frame


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | int | float) else list(() if given is None else given)
