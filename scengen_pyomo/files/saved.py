"""Scenario files: the columns, and last `probability`.

In CSV and TSV, text is always quoted and nothing else is, so each cell carries its type and no
guess is needed to read it back. Text that a spreadsheet would run as a formula gets a leading
apostrophe.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import PROBABILITY, plain_rows
from ..support.tolerances import SAME_PROBABILITY

_FORMULA = r"'*\s*[=+\-@\t\r]"
_CELL = r'("(?:[^"]|"")*"|[^"{0}\r\n]*)({0}|\r?\n)'
_WORDS = {"": None, "True": True, "False": False}


def to_text(frame: pd.DataFrame, delimiter: str) -> str:
    def title(name: Any) -> str:
        return (
            str(name) if re.fullmatch(r"\w([\w .()\[\]/-]*[\w)\]])?", str(name)) else _quoted(name)
        )

    def cell(value: Any) -> str:
        if value is None:
            return ""
        return repr(value) if isinstance(value, int | float) else _quoted(value)

    lines = [map(title, frame.columns), *(map(cell, row.values()) for row in plain_rows(frame))]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def _quoted(value: Any) -> str:
    text = "'" + str(value) if re.match(_FORMULA, str(value)) else str(value)
    return '"' + text.replace('"', '""') + '"'


def from_text(text: str) -> pd.DataFrame | None:
    """The table, if the text is just as `to_text` writes a scenario set."""
    last = re.search(rf"([,\t]){PROBABILITY}\r?\n", text[:1_000_000])
    if last is None:
        return None
    rows: list[list[str]] = [[]]
    position = 0
    for match in re.finditer(_CELL.format(last[1]), text):
        if match.start() != position:
            return None
        position = match.end()
        rows[-1].append(match[1])
        if match[2] != last[1]:
            rows.append([])
    header, *body = rows[:-1] or [[]]
    if position != len(text) or header[-1:] != [PROBABILITY] or len(set(header)) < len(header):
        return None
    if not body or any(len(row) != len(header) for row in body) or "" in header:
        return None
    if any(name != name.strip() for name in header):
        return None
    try:
        columns = [[_value(cell) for cell in column] for column in zip(*body, strict=True)]
    except ValueError:
        return None
    names = [_value(name) if name.startswith('"') else name for name in header]
    return as_saved(dict(zip(names, columns, strict=True)))


def _value(cell: str) -> Any:
    if cell.startswith('"'):
        text = cell[1:-1].replace('""', '"')
        return text[1:] if text.startswith("'") and re.match(_FORMULA, text) else text
    if cell in _WORDS:
        return _WORDS[cell]
    return int(cell) if cell.lstrip("-").isdigit() else float(cell)


def as_saved(columns: dict[Any, list[Any]]) -> pd.DataFrame | None:
    """Typed cells as a table, if their last column holds probabilities that sum to 1."""
    shares = columns[PROBABILITY]
    numeric = all(isinstance(share, int | float) for share in shares)
    if not (numeric and abs(sum(shares) - 1) < SAME_PROBABILITY):
        return None
    return pd.DataFrame({name: _series(cells) for name, cells in columns.items()})


def _series(cells: list[Any]) -> pd.Series:
    types = {type(cell) for cell in cells} - {type(None)}
    if None in cells and types in ({bool}, {int}):
        return pd.Series(cells, dtype="boolean" if types == {bool} else "Int64")
    return pd.Series(cells, dtype=np.float64 if not types else None)
