"""From a file to its text: read within the size limit, decompressed, and decoded."""

from __future__ import annotations

import bz2
import codecs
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
_CURE = "Keep the columns that the model reads, or a sample of the rows."
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".json", ".jsonl")
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

FileSource = str | os.PathLike[str] | IO[Any]
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = [
    *("cp1251", "koi8_r", "cp1253", "cp1255", "cp1256"),
    *("cp874", "cp932", "gb18030", "cp949", "cp950"),
]
_OTHER_LATIN = ["cp1250", "cp850", "mac_roman"]
_ENOUGH_EVIDENCE = 12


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
    """Read a stream in pieces, so that one that unpacks without end is stopped at the limit."""
    pieces, size = [], 0
    while piece := stream.read(_CHUNK):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(pieces[-1])
        _check_size(size, state)
    return b"".join(pieces)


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
    chosen = max(tables, key=lambda name: (not name.lower().endswith(".json"), sizes[name]))
    if len(tables) > 1:
        if isinstance(sheet, str) and sheet.lower().endswith(_TABLE_ENDINGS):
            raise DataError(f"The archive has no file {sheet!r}. {suggestion(sheet, sizes)}")
        other = next(name for name in tables if name != chosen)
        notice(
            f"Read {chosen!r}, the largest of {listing(tables)} in the archive. "
            f"{option('sheet', other)} picks another."
        )
    return chosen, sheet


def decode(raw: bytes, encoding: str | None) -> str:
    """Decode by the option, else a byte-order mark, else UTF-8, else a guessed code page."""
    chosen = encoding or _declared(raw)
    if chosen is None:
        try:
            return _checked(raw.decode("utf-8"))
        except UnicodeDecodeError as error:
            _refuse_damaged_utf8(raw, error.start)
            chosen = _legacy(raw)
        text = _checked(raw.decode(chosen))
        example = re.search(r"\w*[^\x00-\x7f]\w*", text)
        notice(
            f"The file is not UTF-8, so it is read as {chosen}, which gives "
            f"{example and example[0]!r}. If that is wrong, name its encoding, as in "
            f"{option('encoding', 'cp1250')}."
        )
        return text
    try:
        return _checked(raw.decode(chosen).removeprefix("\ufeff"))
    except LookupError:
        raise DataError(f"There is no encoding {chosen!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        raise DataError(
            f"The file is not valid {chosen}: {error}. "
            f"Name its encoding, as in {option('encoding', 'cp1252')}."
        ) from None


def _declared(raw: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return name
    # UTF-16 without a mark still shows itself: every other byte of a digit is zero.
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > len(raw[:4096]) / 8 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_damaged_utf8(raw: bytes, place: int) -> None:
    """Refuse UTF-8 with a stray byte. As a code page, every accented letter would be garbled."""
    text = raw.decode("utf-8", errors="replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) - bad > 3 * bad:
        line = raw.count(b"\n", 0, place) + 1
        raise DataError(
            f"The file is UTF-8, except for the byte {raw[place]:#x} on line {line}. Correct it, "
            f"or name another encoding, as in {option('encoding', 'cp1252')}."
        )


def _legacy(raw: bytes) -> str:
    """Windows-1252, unless many words look wrong in it and right in another code page."""
    words = set(re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][A-Za-z\x80-\xff]*", raw[:2_000_000]))
    sample = b" ".join(sorted(words))
    western = sample.decode("cp1252", errors="replace")
    in_runs = sum(map(len, re.findall(r"[^\x00-\x7f]{3,}", western)))
    in_words = len(
        re.findall(
            r"[A-Za-z](?![\u2019\u00b4\u2013])(?:[^\x00-\x7f\w]|[¹²³¼½¾ºª])[A-Za-z]", western
        )
    )
    if in_runs >= _ENOUGH_EVIDENCE or in_words >= 3 or "\ufffd" in western:
        from charset_normalizer import from_bytes

        choices = _OTHER_SCRIPTS if in_runs >= _ENOUGH_EVIDENCE else _OTHER_LATIN
        for match in from_bytes(sample, cp_isolation=choices):
            if _decodes(raw, match.encoding):
                return str(match.encoding)
    return "cp1252" if _decodes(raw, "cp1252") else "latin-1"


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def _checked(text: str) -> str:
    text = text.rstrip("\x00\x1a")  # Old programs pad or end their files with these.
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(
            f"The file is not text: line {line} has a zero byte. Save the table as CSV, TSV, "
            "Excel or Parquet."
        )
    return text
