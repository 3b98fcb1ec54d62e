"""A file's table as it is written there, with each column typed."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from ..data.families import by_column
from ..data.names import in_one_spelling
from ..data.pivoting import Pivot, naming_columns
from ..data.table import PROBABILITY, Kinds
from ..data.timeline import with_index_columns
from ..support.errors import DataError, check_choice, notice, option
from .cells import code_kinds, typed_columns, warn_of_codes, without_codes
from .grid import (
    MARKS,
    TEXT,
    Grid,
    check_extent,
    check_spread,
    saved_workbook,
    sheet_grid,
    text_grid,
)
from .layout import column_names, find_table, labelled_total, summing_row
from .records import json_table
from .saved import from_text
from .transposing import transposed, warn_of_periods_across
from .unpacking import FileSource, decode, unpacked

Narrowing = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True)
class Spelling:
    """What the user says about how the file is written. See `read_table`."""

    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    names: Sequence[str] | None = None
    skip: Sequence[int] = ()
    na: Sequence[str] = ()
    totals: str = "error"
    transpose: bool | None = False

    def __post_init__(self) -> None:
        check_choice("totals", self.totals, ("error", "drop", "keep"))
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")

    @property
    def is_silent(self) -> bool:
        """Whether nothing is said that a scenario file's own spelling would overrule."""
        said = self.sep or self.decimal or self.names or self.skip or self.na
        return not said and self.header is None


@dataclass(frozen=True, eq=False)
class _Typed:
    """The table of a file that keeps its cells' types."""

    frame: pd.DataFrame


def read_content(
    source: FileSource,
    spelling: Spelling,
    kinds: Kinds,
    needed: Narrowing,
    pivot: Pivot | None = None,
) -> pd.DataFrame:
    """Read and type the table, indexed by line number.

    `needed` first drops columns, so that their faults do no harm.
    """
    found = _opened(source, spelling)
    na, totals = [str(word) for word in spelling.na], spelling.totals
    delimiter, decimal = None, spelling.decimal
    if isinstance(found, _Typed) and not spelling.transpose:
        frame = needed(found.frame.set_axis(range(1, len(found.frame) + 1)))
        return without_codes(_in_one_spelling(frame, kinds), spelling.na)
    if isinstance(found, Grid):
        body = find_table(found, spelling.header, spelling.names, spelling.skip, na)
        delimiter = found.delimiter
    else:
        body = found.frame.astype(TEXT).fillna("") if isinstance(found, _Typed) else found
        body = body.drop(index=list(spelling.skip), errors="ignore")
        body = body.set_axis(column_names(list(body), spelling.names), axis=1)
    del found
    while totals != "keep" and (total := labelled_total(body)):
        body = _without_total(body, total, totals)
    if spelling.transpose:
        body = transposed(body)
    else:
        warn_of_periods_across(body.columns)
    body = needed(body)
    if pivot:
        keys = body.loc[:, body.columns.isin(naming_columns(pivot, body.columns))]
        kinds = {**kinds, **code_kinds(keys, kinds)}
    frame = typed_columns(body, delimiter, decimal, na, kinds)
    if totals != "keep" and (total := summing_row(frame)):
        body = _without_total(body, total, totals)
        frame = typed_columns(body, delimiter, decimal, na, kinds)
    frame = without_codes(frame, na)
    warn_of_codes(frame)
    return frame


def _in_one_spelling(frame: pd.DataFrame, kinds: Kinds) -> pd.DataFrame:
    """Merge the spellings of a typed table's labels. A scenario file's stay as they were saved."""
    if PROBABILITY in frame:
        return frame
    frame, stated = frame.copy(deep=False), by_column(kinds, frame.columns)
    for name, cells in frame.items():
        if name not in stated and pd.api.types.infer_dtype(cells) == "string":
            frame[name] = in_one_spelling(cells)
    return frame


def _opened(source: FileSource, spelling: Spelling) -> _Typed | pd.DataFrame | Grid:
    """Typed cells from Parquet or a scenario file, named text from JSON, and else a grid."""
    raw, sheet = unpacked(source, spelling.sheet)
    if raw.startswith(b"PAR1") and not raw[4:5].isalnum() and raw[4:5] not in b",;\t\r\n_ ":
        return _Typed(_parquet(raw))
    may_be_saved = spelling.is_silent and not sheet
    if raw.startswith(MARKS):
        check_spread(raw)
        saved = saved_workbook(raw) if may_be_saved else None
        return sheet_grid(raw, sheet) if saved is None else _Typed(saved)
    text = decode(raw, spelling.encoding)
    del raw
    if not spelling.sep and (records := json_table(text, sheet)) is not None:
        return records
    saved = from_text(text) if may_be_saved else None
    if saved is None:
        return text_grid(text, spelling.sep)
    check_extent(saved.shape[1], saved.size)
    return _Typed(saved)


def _parquet(raw: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(raw))
        check_extent(file.metadata.num_columns, file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"The file cannot be read as Parquet ({error}). Save it again.") from None
    for name, cells in frame.items():
        if cells.dtype == object and pd.api.types.infer_dtype(cells) == "decimal":
            frame[name] = cells.astype(float)
    return with_index_columns(frame, "date", named=True)


def _without_total(body: pd.DataFrame, total: tuple[int, str], totals: str) -> pd.DataFrame:
    line, evidence = total
    if totals == "error":
        raise DataError(
            f"Line {line} looks like a totals row: {evidence}. Leave it out with "
            f"{option('totals', 'drop')}, or keep it as data with {option('totals', 'keep')}."
        )
    notice(f"Dropped the totals row on line {line}.")
    return body.drop(index=line)
