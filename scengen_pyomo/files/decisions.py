"""Decision files: each first-stage variable and its value, as saved or as typed by hand."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..data.names import Matcher
from ..support.errors import DataError, listing, notice, suggestion
from .cells import typed_columns
from .grid import MARKS, TEXT, check_spread, sheet_grid, text_grid
from .saved import to_text
from .unpacking import decode, unpacked
from .writing import write_table, write_whole

ENDINGS = (".csv", ".json", ".xlsx")
_FORMAT = "scengen decision"
_VERSION = 1
_TITLES = ["variable", "value"]
_INNER_COMMA = "\uffff"  # Not a character, so no name holds it.
_PLAIN = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_SHAPE = "Write a line for each variable, as in stock[north],12.5"

_Lines = dict[int, list[str]]


class _Entry(NamedTuple):
    name: str
    value: Any
    line: int | None = None

    def __str__(self) -> str:
        return repr(self.name) + (f" on line {self.line}" if self.line else "")


class _Variables:
    """The first-stage variables, found whatever the case, accents, spaces and quotes of a name."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = set(names)
        self._by_bare_name: dict[Any, list[str]] = {}
        for name in names:
            self._by_bare_name.setdefault(self._bare(name), []).append(name)
        self._matcher = Matcher(self._by_bare_name)

    @staticmethod
    def _bare(name: str) -> str:
        return re.sub(r"[\s'\"]", "", name)

    def meant(self, name: str) -> str | None:
        if name in self.names:
            return name
        alike = self._by_bare_name.get(self._matcher.match(self._bare(name)), [])
        return alike[0] if len(alike) == 1 else None


def write_decision(decision: Mapping[str, float], path: str | os.PathLike[str]) -> None:
    """As JSON or for Excel if the name ends so, and else as CSV. Every digit is kept."""
    ending = Path(path).suffix.lower()
    table = pd.DataFrame({"variable": decision.keys(), "value": decision.values()})
    if ending == ".xlsx":
        return write_table(table, path)
    if ending == ".json":
        content = {"format": _FORMAT, "version": _VERSION, "decision": dict(decision)}
        text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    else:
        text = to_text(table, ",")
    write_whole(Path(path), text.encode())


def read_decision(
    path: str | os.PathLike[str], names: Sequence[str], *, every: bool = True
) -> dict[str, float]:
    """A value for `every` one of `names`, or else for some. The format is told by the content."""
    try:
        raw = unpacked(path, None)[0]
        if raw.startswith(MARKS):
            check_spread(raw)
            grid = sheet_grid(raw, None)
        elif re.match(r"\s*(\[|((//|```).*\s*)*\{)", text := decode(raw, None)):
            return _matched(list(_json_entries(text, names)), names, every)
        elif saved := _saved_entries(text):
            return _matched(saved, names, every)
        elif not text.strip():
            raise DataError(f"It is empty. {_SHAPE}.")
        else:
            grid = text_grid(_with_plain_separators(text), None)
        for line, reason in grid.broken.items():
            raise DataError(f"Line {line} cannot be read ({reason}). Check its quotation marks.")
        lines = {
            int(line): [cell.replace(_INNER_COMMA, ",") for cell in cells]
            for line, *cells in grid.cells.itertuples()
            if any(cells) and (cells[0] in names or not cells[0].startswith("#"))
        }
        entries = _table_entries(lines, names)
        if not (every or entries or all(map(_is_header, lines.values()))):
            raise DataError(f"It has a number, but names no variable. {_SHAPE}.")
        return _matched(_with_numbers(entries, grid.delimiter), names, every)
    except DataError as error:
        # The table's reading options do not reach this file.
        cause = re.sub(r"\s[^.]*\w=\S+ \(--.*", " Save it again, as UTF-8.", str(error))
        raise DataError(f"The decision file {Path(path).name} cannot be used. {cause}") from None


def _saved_entries(text: str) -> list[_Entry]:
    """Those of a file that is just as it was saved, so that nothing need be guessed."""
    header, *lines = text.splitlines() or [""]
    pairs = [re.fullmatch(rf'"((?:[^"]|"")*)",({_PLAIN})', line) for line in lines]
    if header != ",".join(_TITLES) or not all(pairs):
        return []
    return [
        _Entry(pair[1].replace('""', '"'), float(pair[2]), line)
        for line, pair in enumerate(filter(None, pairs), 2)
    ]


def _json_entries(text: str, names: Sequence[str]) -> Iterator[_Entry]:
    try:
        pairs = json.loads(text, object_pairs_hook=tuple, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise DataError(f"It is not valid JSON ({error}). Correct that place.") from None
    if not isinstance(pairs, tuple):
        raise DataError('It must be one JSON object, as in {"stock[north]": 12.5}.')
    top = dict(pairs)
    version = top.get("version", _VERSION)
    if top.get("format") == _FORMAT and version not in (_VERSION, str(_VERSION)):
        raise DataError("It is from a later version of this package. Upgrade the package.")
    own_family = any(name.startswith("decision[") for name in names)
    if isinstance(top.get("decision"), tuple) and (not own_family or {"format", "rows"} & {*top}):
        pairs = tuple(pair for key, inner in pairs if key == "decision" for pair in _pairs(inner))
    for name, value in pairs:
        if isinstance(value, tuple):
            yield from (_Entry(f"{name}[{key}]", _unquoted(inner)) for key, inner in value)
        else:
            yield _Entry(name, _unquoted(value))


def _unquoted(value: Any) -> Any:
    return float(value) if isinstance(value, str) and re.fullmatch(_PLAIN, value) else value


def _pairs(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (("decision", value),)


def _with_plain_separators(text: str) -> str:
    """Respell what people type: ship[a,b] without quotes, name = value, or name value."""
    text = re.sub(r"\[[^\[\]\r\n]*\]", lambda keys: keys[0].replace(",", _INNER_COMMA), text)
    typed = r"([^\s,;|=:\"\[]+(?:\[[^\]]*\][^\s,;|=:\"\[]*)*)(?: *[=:] *| +)([-+]?[\d.][\d.,eE+-]*)"
    lines = [line.strip() for line in text.splitlines()]
    pairs = [None if line.startswith("#") else re.fullmatch(typed, line) for line in lines]
    used = [pair for pair, line in zip(pairs, lines, strict=True) if line and line[0] != "#"]
    if not used or not all(used):
        return text
    return "\n".join(f"{pair[1]}\t{pair[2]}" if pair else "" for pair in pairs)


def _table_entries(lines: _Lines, names: Sequence[str]) -> list[_Entry]:
    """A line for each variable, or else a line of names above one line of values."""
    variables = _Variables(names)
    naming = [line for line, cells in lines.items() if any(map(variables.meant, cells))]
    if len(naming) > 1 and lines[naming[0]] == _TITLES:  # A variable may be named like a title.
        del naming[0]
    start = min(naming, default=max(lines, default=0) + 1)
    titles: list[str] = []
    for line in (line for line in lines if line < start and _is_header(lines[line])):
        titles = [cell.casefold() for cell in lines[line]]
        if "variable" in titles and "value" in titles:
            return list(_under_titles(titles.index("variable"), titles, _below(lines, line)))
    if len(naming) == 1 and _is_header(lines[start]) and (below := _below(lines, start)):
        return _without_extras(_side_by_side(lines[start], below), variables)
    # Columns before that of the names, such as row numbers, are of no concern.
    column = next((at for at, cell in enumerate(lines.get(start, ())) if variables.meant(cell)), 0)
    if "value" in titles[column + 1 :]:
        header = max(line for line in lines if line < start and _is_header(lines[line]))
        return list(_under_titles(column, titles, _below(lines, header)))
    entries: list[_Entry] = []
    for line, cells in lines.items():
        name, *others = [*filter(None, cells[column:] if cells[column] else cells)]
        if not entries and line < start and (_is_header(cells) or not others):
            continue
        # Words beside the one number are a unit or a remark.
        value, *more = [cell for cell in others if not _is_header([cell])] or others[:1] or [""]
        if more:
            raise _too_wide(line)
        entries.append(_Entry(name, value, line))
    return entries


def _without_extras(entries: list[_Entry], variables: _Variables) -> list[_Entry]:
    """Leave out columns such as a date or the cost, if every variable has its own."""
    if not variables.names <= {variables.meant(entry.name) for entry in entries}:
        return entries
    indexed = {name.partition("[")[0].casefold() for name in variables.names if "[" in name}
    extra = [
        entry
        for entry in entries
        if not (variables.meant(entry.name) or entry.name.partition("[")[0].casefold() in indexed)
    ]
    if extra:
        notice(f"Left out {listing(entry.name for entry in extra)} of the decision file.")
    return [entry for entry in entries if entry not in extra]


def _below(lines: _Lines, header: int) -> _Lines:
    return {line: cells for line, cells in lines.items() if line > header}


def _under_titles(name: int, titles: list[str], lines: _Lines) -> Iterator[_Entry]:
    value = titles.index("value")
    for line, cells in lines.items():
        if any(cells[place] and not titles[place] for place in range(value, len(titles))):
            raise _too_wide(line)
        if not cells[name]:
            raise DataError(f"Line {line} names no variable. Name one, or take the line out.")
        yield _Entry(cells[name], cells[value], line)


def _side_by_side(names: list[str], lines: _Lines) -> list[_Entry]:
    (line, values), *more = lines.items()
    if more:
        raise DataError(f"It has {len(lines)} lines of values below its names. Keep one.")
    pairs = enumerate(zip(names, values, strict=True))
    # A first column without a name is a DataFrame's index.
    return [
        _Entry(name, value, line) for place, (name, value) in pairs if name or (place and value)
    ]


def _is_header(cells: Sequence[str]) -> bool:
    return not any(re.fullmatch(r"[^\w\[]*\d[\d\s.,'eE+-]*[^\w\]]*", cell) for cell in cells)


def _too_wide(line: int) -> DataError:
    return DataError(f"Line {line} has more than a name and a value. {_SHAPE}.")


def _with_numbers(entries: list[_Entry], delimiter: str | None) -> list[_Entry]:
    """Read the entries' values as the numbers of a table's column are read."""

    def read(cells: Sequence[str]) -> list[Any] | None:
        body = pd.DataFrame({"value": pd.array(cells, TEXT)})
        try:
            column = typed_columns(body, delimiter, None, (), {})["value"]
        except DataError:
            return None
        return column.tolist() if column.dtype.kind in "biuf" and not column.hasnans else None

    values = read([entry.value for entry in entries]) if entries else []
    if values is not None:
        return [entry._replace(value=value) for entry, value in zip(entries, values, strict=True)]
    plain = re.compile(r"-?\d+")
    odd = [entry for entry in entries if not plain.fullmatch(entry.value)] or entries
    raise _no_number(next((entry for entry in odd if read([entry.value]) is None), odd[0]))


def _no_number(entry: _Entry) -> DataError:
    return DataError(
        f"{entry} has {entry.value!r:.40}, which is not clearly a number. Write every value with a "
        "decimal point and no mark for thousands, as in 1234.5, with a comma before it in CSV."
    )


def _matched(entries: list[_Entry], names: Sequence[str], every: bool) -> dict[str, float]:
    """The entries' values by variable. With `every`, no variable may be lacking."""
    variables = _Variables(names)
    found: dict[str, _Entry] = {}
    for entry in entries:
        if (meant := variables.meant(entry.name)) is None:
            kind = "first-stage variable" if every else "variable of any stage"
            raise DataError(f"{entry} is not a {kind}. {suggestion(entry.name, names)}")
        if earlier := found.get(meant):
            lines = f", on lines {earlier.line} and {entry.line}" * (earlier.line != entry.line)
            raise DataError(f"{meant!r} is given twice{lines}. Keep one.")
        if not isinstance(entry.value, int | float) or not abs(entry.value) < 1e300:
            raise _no_number(entry)
        found[meant] = entry
    if every and (lacking := [name for name in names if name not in found]):
        raise DataError(
            f"It gives no value for {listing(lacking)}. List every first-stage variable, also "
            "those at 0." + f" {_SHAPE}." * (not found)
        )
    return {name: float(found[name].value) for name in names if name in found}
