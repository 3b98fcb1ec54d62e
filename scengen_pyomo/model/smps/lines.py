"""The lines and fields of an SMPS file, in free or fixed form, and errors that name a line."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import math
import re
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ...support.errors import DataError, notice, suggestion

MOST_BYTES = 200_000_000
_LONGEST_LINE = 10_000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})\s*")
_UNSUPPORTED = {
    "CHANCE": "Chance constraints",
    "ICC": "Integrated chance constraints",
    "SIMPLE": "Simple recourse sections",
    "ROBUST": "Quadratic penalties",
    "PLINQUAD": "Piecewise quadratic penalties",
    "NODES": "Trees given node by node",
    "DISTRIB": "Separately named distributions",
    "ARCS": "Network cores",
    "INDICATORS": "Indicator constraints",
    "CSECTION": "Cones",
    **dict.fromkeys(("SOS", "SETS"), "Special ordered sets"),
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "Quadratic terms"),
}
_TITLES = ("NAME", "TIME", "STOCH")

T = TypeVar("T")


class LineError(DataError):
    number = 0


class Line(NamedTuple):
    file: str
    number: int
    section: str
    is_header: bool
    fields: list[str]

    def error(self, message: str) -> LineError:
        error = LineError(f"{self.file}, line {self.number}: {message}")
        error.number = self.number
        return error

    def expect(self, counts: Collection[int], what: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(f"Expected {what}, but found {' '.join(self.fields)[:80]!r}.")

    def value(self, text: str, *, infinite: bool = False) -> float:
        try:
            value = float(text)
        except ValueError:
            fortran = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)", text)
            value = float(f"{fortran[1]}e{fortran[2]}") if fortran else math.nan
        if math.isnan(value) or (math.isinf(value) and not infinite):
            raise self.error(f"Expected a finite number, but found {text[:40]!r}.")
        return value

    def find(self, name: str, known: Mapping[str, T], what: str) -> T:
        if name not in known:
            raise self.unknown(name, known, what)
        return known[name]

    def unknown(self, name: str, known: Collection[str], what: str) -> LineError:
        hint = suggestion(name[:40], list(known)[:5000]) if known else "Declare it first."
        return self.error(f"There is no {what} {name[:40]!r}. {hint}")


def parsed(path: Path, sections: Collection[str], parse: Callable[[Iterator[Line]], T]) -> T:
    """Parse in free form, or else in fixed form, where names may hold blanks."""
    text = _text(path)
    try:
        return parse(_lines(path.name, text, sections, str.split))
    except LineError as free:
        try:
            return parse(_lines(path.name, text, sections, _fixed_fields))
        except LineError as fixed:
            raise (fixed if fixed.number > free.number else free) from None


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            opener = next((o for mark, o in _OPENERS.items() if start.startswith(mark)), None)
            raw = (opener(file) if opener else file).read(MOST_BYTES + 1)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path}: {reason}.") from None
    if len(raw) > MOST_BYTES:
        raise DataError(
            f"{path.name} holds more than the limit of {MOST_BYTES // 10**6} MB of text. "
            "Use a file with fewer scenarios."
        )
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return text.rstrip("\x00\x1a")  # Old programs pad or end their files with these.


def _fixed_fields(text: str) -> list[str]:
    match = _FIXED.fullmatch(text.rstrip().ljust(61))
    return [field.strip() for field in match.groups() if field.strip()] if match else text.split()


def _lines(
    file: str, text: str, sections: Collection[str], split: Callable[[str], list[str]]
) -> Iterator[Line]:
    section, number, margin = "", 0, None
    for number, row in enumerate(io.StringIO(text, newline=None), 1):
        if margin is None and row.strip():  # Some public files are indented as a whole.
            margin = row[: len(row) - len(row.lstrip())] if row.split()[0] in _TITLES else ""
        row = row.removeprefix(margin or "")
        if row.startswith("*") or not row.strip():
            continue
        if len(row) > _LONGEST_LINE or "\x00" in row:
            raise Line(file, number, section, False, []).error("This is not a line of SMPS text.")
        fields = split(row)
        word = fields[0].upper()
        is_header = not row[0].isspace() and _opens_section(fields, section, sections)
        if word == "ENDATA" and (is_header or len(fields) == 1):
            return
        line = Line(file, number, word if is_header else section, is_header, fields)
        if is_header and word in _TITLES and not section:
            continue
        if is_header and word in _UNSUPPORTED:
            raise line.error(
                f"{_UNSUPPORTED[word]} ({word}) are not supported. Write the model in Pyomo."
            )
        if line.section not in sections:
            raise line.error(
                f"Expected one of the sections {', '.join(sections)}, but found "
                f"{fields[0][:40]!r}. The files go in the order core, time, stoch."
            )
        section = line.section
        yield line
    if section == "SCENARIOS" and text.endswith("\n"):  # A lost scenario would show in the sum.
        notice(f"{file} ends without ENDATA. Check that its last scenario is complete.")
        return
    raise Line(file, max(number, 1), section, False, []).error(
        "The file ends without ENDATA, so it may have been cut short. Check it, and add that line."
    )


def _opens_section(fields: list[str], section: str, sections: Collection[str]) -> bool:
    """In free form, a line of data may start in the first column too."""
    word = fields[0].upper()
    if not section or word == "ENDATA":
        return True
    if word in sections or word in _UNSUPPORTED:
        return len(fields) <= 2 or word in ("INDEP", "BLOCKS", "SCENARIOS", "PERIODS")
    return len(fields) == 1 and section not in ("OBJSENSE", "OBJNAME", "PERIODS")
