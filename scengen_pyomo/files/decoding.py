"""From a file's bytes to text."""

from __future__ import annotations

import codecs
import re

from ..support.errors import DataError, notice, option

_MARKS = (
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


def decode(raw: bytes, encoding: str | None) -> str:
    """Trust the option, then a byte-order mark, then UTF-8, then mostly Windows-1252."""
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
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # UTF-16 without a mark still shows itself: every other byte of a digit is zero.
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > len(raw[:4096]) / 8 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_damaged_utf8(raw: bytes, place: int) -> None:
    """Read as a code page, a stray byte would garble every other accented letter."""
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
