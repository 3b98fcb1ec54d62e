"""A file's table as it is written there, with each column typed."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from ..data.table import Kinds
from ..data.timeline import with_index_columns
from ..support.errors import DataError, check_choice, notice, option
from .cells import typed_columns, warn_of_codes, without_codes
from .grid import MARKS, Grid, check_extent, check_spread, saved_workbook, sheet_grid, text_grid
from .layout import find_table, labelled_total, summing_row
from .saved import from_text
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

    def __post_init__(self) -> None:
        check_choice("totals", self.totals, ("error", "drop", "keep"))
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")

    @property
    def is_silent(self) -> bool:
        """Whether nothing is said that a scenario file's own spelling would overrule."""
        said = self.sep or self.decimal or self.names or self.skip or self.na
        return not said and self.header is None


def read_content(
    source: FileSource, spelling: Spelling, kinds: Kinds, needed: Narrowing
) -> pd.DataFrame:
    """Read and type the table. `needed` first drops columns, so that their faults do no harm."""
    found = _typed_or_grid(source, spelling)
    if isinstance(found, pd.DataFrame):
        return without_codes(needed(found), spelling.na)
    na = [str(word) for word in spelling.na]
    body = find_table(found, spelling.header, spelling.names, spelling.skip, na)
    delimiter, totals = found.delimiter, spelling.totals
    del found
    while totals != "keep" and (total := labelled_total(body)):
        body = _without_total(body, total, totals)
    body = needed(body)
    frame = typed_columns(body, delimiter, spelling.decimal, na, kinds)
    if totals != "keep" and (total := summing_row(frame)):
        body = _without_total(body, total, totals)
        frame = typed_columns(body, delimiter, spelling.decimal, na, kinds)
    frame = without_codes(frame, na)
    warn_of_codes(frame)
    return frame.reset_index(drop=True)


def _typed_or_grid(source: FileSource, spelling: Spelling) -> pd.DataFrame | Grid:
    """A typed frame from a Parquet or scenario file, and a grid of text from any other."""
    raw, sheet = unpacked(source, spelling.sheet)
    if raw.startswith(b"PAR1") and not raw[4:5].isalnum() and raw[4:5] not in b",;\t\r\n_ ":
        return _parquet(raw)
    may_be_saved = spelling.is_silent and not sheet
    if raw.startswith(MARKS):
        check_spread(raw)
        saved = saved_workbook(raw) if may_be_saved else None
        return sheet_grid(raw, sheet) if saved is None else saved
    text = decode(raw, spelling.encoding)
    del raw
    saved = from_text(text) if may_be_saved else None
    if saved is None:
        return text_grid(text, spelling.sep)
    check_extent(saved.shape[1], saved.size)
    return saved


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
