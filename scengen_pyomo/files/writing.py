"""Writing files whole or not at all."""

from __future__ import annotations

import datetime
import io
import os
import secrets
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.table import plain_rows
from ..support.errors import DataError, ScengenError, listing
from ..support.tolerances import LARGEST_EXACT_INTEGER
from .saved import to_text

SHEET_NAME = "scengen scenarios"
_DELIMITERS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t"}
_ENDINGS = (".csv", ".tsv", ".xlsx", ".parquet")


def check_destination(path: str | os.PathLike[str]) -> str:
    """The file's ending, once it is clear that such a file can be made there."""
    file = Path(path)
    ending = file.suffix.lower()
    if ending not in _DELIMITERS and ending not in _ENDINGS:
        raise ScengenError(f"Cannot write a {ending!r} file. End its name in {listing(_ENDINGS)}.")
    if not file.parent.is_dir():
        raise ScengenError(f"Cannot write {file}: the folder {file.parent} does not exist.")
    return ending


def make_folder(folder: str | os.PathLike[str]) -> Path:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ScengenError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
        ) from None
    return Path(folder)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    ending = check_destination(path)
    if ending in _DELIMITERS:
        content = to_text(frame, _DELIMITERS[ending]).encode()
    else:
        content = _workbook(frame) if ending == ".xlsx" else _parquet(frame)
    write_whole(Path(path), content)


def write_whole(path: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves the old one as it was."""
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):  # A pipe or a device.
            path.write_bytes(content)
            return
        target = path.resolve()
        draft = target.with_name(f".{secrets.token_hex(6)}.tmp")
        try:
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if (
                target.is_file() and os.name != "nt"
            ):  # There a read-only draft could not be deleted.
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        # Windows does not replace a file that a program such as Excel has open.
        in_use = isinstance(error, PermissionError) and os.name == "nt"
        cure = "Close it in other programs, or choose" if in_use else "Choose"
        raise ScengenError(
            f"Cannot write {path}: {error.strerror}. {cure} another place."
        ) from None


def _parquet(frame: pd.DataFrame) -> bytes:
    import pyarrow as pa

    try:
        return bytes(frame.rename(columns=str).to_parquet(index=False))
    except (pa.ArrowException, OverflowError) as error:
        raise DataError(
            f"Parquet cannot hold these scenarios ({error}). Save them as CSV."
        ) from None


def _workbook(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    def lossy(value: Any) -> bool:
        if isinstance(value, str):
            return len(value) > 32_767 or bool(ILLEGAL_CHARACTERS_RE.search(value))
        return isinstance(value, int) and abs(value) > LARGEST_EXACT_INTEGER

    rows = [list(map(str, frame.columns)), *(list(row.values()) for row in plain_rows(frame))]
    lost = [value for row in rows for value in row if lossy(value)]
    if lost or len(rows) > 2**20 or frame.shape[1] > 2**14:
        what = f"the value {lost[0]!r:.40}" if lost else "a table of this size"
        raise DataError(f"Excel cannot hold {what}. Save the scenarios as CSV or Parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet(SHEET_NAME)

    def cell(value: Any) -> Any:
        if value is None or isinstance(value, int) or type(value) is datetime.date:
            return value
        # Left to itself, openpyxl rounds floats to 16 digits and makes formulas of "=...".
        made = WriteOnlyCell(sheet, repr(value) if isinstance(value, float) else str(value))
        made.data_type = "n" if isinstance(value, float) else "s"
        return made

    for row in rows:
        sheet.append([cell(value) for value in row])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
