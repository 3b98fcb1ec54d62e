"""JSON and JSON Lines as a table of text, which is then typed like any other file's."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..data.families import member_name
from ..data.names import plain_text
from ..support.errors import DataError, listing, notice, option, suggestion
from .grid import Grid, grid_of, unfenced
from .patterns import is_moment

_OPENING = re.compile(r'(\s*//.*\n)*\s*(\{\s*["}]|\[\s*([\[\]{]|("[^"]*"|[-\d.]+)\s*,))')
_SPACE = re.compile(r"\s*")
_USUAL_KEYS = ("data", "records", "rows", "results")
_WORDS = {None: "", True: "true", False: "false"}

_Record = dict[str, Any]


def json_table(text: str, sheet: str | int | None) -> pd.DataFrame | Grid | None:
    """The table under its names, or a grid if the rows are lists. None if the text is not JSON."""
    if not _OPENING.match(text := unfenced(text)):
        return None
    try:
        values = _values(re.sub(r"(?m)^[ \t]*//.*", "", text))
        if values is None:
            return None
        tables = dict(_tables(values[0] if len(values) == 1 else values, ""))
        rows = _chosen(tables, sheet) if tables else values
        if all(isinstance(row, list) for row in rows):
            return grid_of(enumerate(([_text(cell) for cell in row] for row in rows), 1), None)
        lines = [line for row in rows if row is not None for line in _flattened(row, "")]
    except RecursionError:
        raise DataError("The JSON is nested too deeply. Save it as a list of records.") from None
    names = list(dict.fromkeys(name for line in lines for name in line))
    cells = ([line.get(name, "") for name in names] for line in lines)
    table = grid_of(enumerate(cells, 1), None).cells
    return table.set_axis([plain_text(name).strip() for name in names], axis=1)


def _values(text: str) -> list[Any] | None:
    """The JSON values that follow one another. None if the first is a title above other text."""
    # Numbers stay text, so that no digit is lost before the column is typed.
    decoder = json.JSONDecoder(parse_float=_unambiguous, parse_int=str, parse_constant=str)
    values: list[Any] = []
    position = 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        if len(values) == 1 and text[position] not in "{[" and "\n" in text[position:].strip():
            return None
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise DataError(
                f"The file starts as JSON, but is not valid on line {error.lineno}, at character "
                f"{error.colno}: {error.msg}. Correct that place, or fetch the file again."
            ) from None
        values.append(value)
    return values


def _unambiguous(number: str) -> str:
    """With an exponent, 1.200 cannot be taken for 1200, nor 10.2024 for a month."""
    return number if "e" in number.lower() else f"{number}e0"


def _tables(value: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    """Each table in a JSON value, as its path of keys and its rows."""
    if isinstance(value, list) and value:
        yield path, value
    if not isinstance(value, dict) or not value:
        return
    lists = {key: inner for key, inner in value.items() if _is_flat(inner, list)}
    if _is_flat(value.get("columns"), list) and isinstance(value.get("data"), list):
        yield path, _under_columns(value)
    elif _has_row_keys(value):
        yield path, _with_index(list(value), list(value.values()))
    elif all(_is_flat(inner, dict) and _has_row_keys(inner) for inner in value.values()):
        keys = list(dict.fromkeys(key for inner in value.values() for key in inner))
        rows = [{name: inner.get(key) for name, inner in value.items()} for key in keys]
        yield path, _with_index(keys, rows)
    else:
        if len({len(cells) for cells in lists.values()}) > 1 and len(lists) == len(value):
            raise DataError(f"The JSON lists {listing(lists)} differ in length. Make them equal.")
        if len({len(cells) for cells in lists.values()}) == 1:
            cells = zip(*lists.values(), strict=True)
            yield path, [dict(zip(lists, row, strict=True)) for row in cells]
        for key, inner in value.items():
            if key not in lists:
                yield from _tables(inner, _joined(path, key))


def _is_flat(value: Any, kind: type) -> bool:
    """Whether it is a list or a dict, as `kind` says, of plain cells."""
    if not (isinstance(value, kind) and value):
        return False
    cells: Any = value.values() if isinstance(value, dict) else value
    return not any(isinstance(cell, list | dict) for cell in cells)


def _has_row_keys(value: _Record) -> bool:
    return all(key.isdecimal() or is_moment(key) for key in value)


def _under_columns(value: _Record) -> list[_Record]:
    """The rows of an object that has the names under "columns" and the cells under "data"."""
    names, rows = [_text(name) for name in value["columns"]], value["data"]
    if all(isinstance(row, dict) for row in rows):
        return rows
    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
        raise DataError(f"Each row of the JSON's 'data' must be a list of {len(names)} cells.")
    rows = [dict(zip(names, row, strict=True)) for row in rows]
    index = value.get("index")
    has_index = _is_flat(index, list) and len(value["index"]) == len(rows)
    return _with_index([_text(key) for key in value["index"]], rows) if has_index else rows


def _with_index(keys: list[str], rows: list[Any]) -> list[_Record]:
    """The rows with their keys as a first column, unless those only number them."""
    records = [row if isinstance(row, dict) else {"value": row} for row in rows]
    if all(re.fullmatch(r"\d{1,3}", key) for key in keys[:1]):
        return records
    name = "date" if is_moment(keys[0]) or keys[0].isdecimal() else "index"
    return [{name: key} | record for key, record in zip(keys, records, strict=True)]


def _chosen(tables: dict[str, list[Any]], sheet: str | int | None) -> list[Any]:
    """The table that `sheet` names, or else the longest, those under a usual key first."""
    if sheet is not None:
        if str(sheet) not in tables:
            raise DataError(f"The JSON has no table {sheet!r}. {suggestion(sheet, tables)}")
        return tables[str(sheet)]
    longest, *others = sorted(
        tables, key=lambda path: (path.rpartition(".")[2] not in _USUAL_KEYS, -len(tables[path]))
    )
    if others:
        notice(
            f"Read {longest!r}, of the tables {listing(tables)} in the JSON. "
            f"{option('sheet', others[0])} picks another."
        )
    return tables[longest]


def _flattened(value: Any, name: str) -> list[dict[str, str]]:
    """A record's lines. It has several if it holds a list of records, as an order holds items."""
    if isinstance(value, dict):
        parts = [(_joined(name, key), inner) for key, inner in value.items()]
    elif not isinstance(value, list):
        return [{name or "value": _text(value)}]
    elif value and all(isinstance(inner, dict) for inner in value):
        return [line for inner in value for line in _flattened(inner, name)]
    else:
        parts = [(member_name(name or "value", at), inner) for at, inner in enumerate(value)]
    shared: dict[str, str] = {}
    several: dict[str, list[dict[str, str]]] = {}
    for key, inner in parts:
        lines = _flattened(inner, key)
        shared |= lines[0] if len(lines) == 1 else {}
        if len(lines) > 1:
            several[key] = lines
    if len(several) > 1:
        raise DataError(
            f"A JSON record holds several lists of records, {listing(several)}, so it is no one "
            "table. Save just the list that is needed."
        )
    return [shared | line for line in next(iter(several.values()), [{}])]


def _joined(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    return json.dumps(cell) if isinstance(cell, list | dict) else _WORDS[cell]
