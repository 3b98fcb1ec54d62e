"""A file's bytes, unpacked if it is compressed, and within the size limit either way."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..support.errors import DataError, listing, notice, option, suggestion
from ..support.runtime import require_memory

MOST_BYTES = 2_000_000_000
_CHUNK = 2**24
_MOST_LAYERS = 3
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet")
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

FileSource = str | os.PathLike[str] | IO[Any]


def unpacked(source: FileSource, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    """The content, and `sheet` unless it was used up in choosing a file from an archive."""
    raw = _bytes_of(source)
    try:
        for _ in range(_MOST_LAYERS):
            if opener := next((o for mark, o in _STREAMS.items() if re.match(mark, raw)), None):
                raw = _drained(opener(io.BytesIO(raw)))
            elif raw.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(raw)):
                archive = zipfile.ZipFile(io.BytesIO(raw))
                if _WORKBOOK_PARTS & set(archive.namelist()):
                    _check_limit(sum(part.file_size for part in archive.infolist()), "unpacked, ")
                    break
                name, sheet = _member(archive, sheet)
                raw = _drained(archive.open(name))
    except _DAMAGE as error:
        raise DataError(
            f"The file is compressed, and cannot be unpacked ({error}). Fetch it again, or unpack "
            "it yourself."
        ) from None
    if raw[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in raw[:100]:
        raise DataError("The file is a tar archive. Unpack it, and name the table's own file.")
    return raw, sheet


def _bytes_of(source: FileSource) -> bytes:
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    if hasattr(source, "read"):
        return _drained(source, "")
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"read_table takes a path or an open file, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        _check_size(path.stat().st_size, "")
        with path.open("rb") as file:
            return _drained(file, "")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None


def _drained(stream: Any, state: str = "unpacked, ") -> bytes:
    """In pieces, so that a small file that unpacks without end is stopped at the limit."""
    pieces, size = [], 0
    while piece := stream.read(_CHUNK):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(pieces[-1])
        _check_size(size, state)
    return b"".join(pieces)


_CURE = "Keep the columns that the model reads, or a sample of the rows."


def _check_limit(size: int, state: str) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"The file{(state and ', ' + state) or ' '}is beyond the limit of "
            f"{MOST_BYTES / 1e9:g} GB. {_CURE}"
        )


def _check_size(size: int, state: str) -> None:
    _check_limit(size, state)
    require_memory(6 * size, "Reading this file", _CURE)


def _member(archive: zipfile.ZipFile, sheet: str | int | None) -> tuple[str, str | int | None]:
    """The file that `sheet` names, or else the largest table: the others tend to describe it."""
    sizes = {
        entry.filename: entry.file_size
        for entry in archive.infolist()
        if not entry.is_dir() and not PurePosixPath(entry.filename).name.startswith(".")
    }
    if not sizes:
        raise DataError("The archive holds no file. Fetch it again.")
    if sheet in sizes:
        return str(sheet), None
    tables = [name for name in sizes if name.lower().endswith(_TABLE_ENDINGS)] or list(sizes)
    chosen = max(tables, key=sizes.__getitem__)
    if len(tables) > 1:
        if isinstance(sheet, str) and sheet.lower().endswith(_TABLE_ENDINGS):
            raise DataError(f"The archive has no file {sheet!r}. {suggestion(sheet, sizes)}")
        other = next(name for name in tables if name != chosen)
        notice(
            f"Read {chosen!r}, the largest of {listing(tables)} in the archive. "
            f"{option('sheet', other)} picks another."
        )
    return chosen, sheet
