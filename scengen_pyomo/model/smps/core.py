"""The deterministic part of an SMPS problem: its core file, in MPS form, and its time file.

HiGHS's MPS reader will not do. It passes over unknown names and bad numbers, names no line, and
forgets the row types and set names that a stoch file refers to.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...support.errors import DataError, listing, notice
from ...support.tolerances import SMALLEST_MPS_COEFFICIENT
from .lines import Line, parsed

INFINITE = 1e20  # Solvers take a bound from this size on for none.
_LARGEST_COEFFICIENT = 1e15  # HiGHS refuses it.
_MOST_PERIODS = 1000
_SECTIONS = ("OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_SENSES = {"MIN": False, "MINIMIZE": False, "MAX": True, "MAXIMIZE": True}
_WITH_VALUE = {"LO": ["LO"], "LI": ["LO"], "UP": ["UP"], "UI": ["UP"], "FX": ["LO", "UP"]}
_WITHOUT_VALUE = {
    "MI": {"LO": -math.inf},
    "PL": {"UP": math.inf},
    "FR": {"LO": -math.inf, "UP": math.inf},
    "BV": {"LO": 0.0, "UP": 1.0},
}


def read_core(path: Path) -> Core:
    core = parsed(path, _SECTIONS, Core)
    if core.objective < 0 or not core.columns:
        raise DataError(
            f"{path.name} lacks an objective row (of type N) or columns. "
            "The files go in the order core, time, stoch."
        )
    for section, name in sorted(core.other_sets):
        notice(f"{path.name} has a second {section} set, {name!r}. Only the first is used.")
    if core.binary_by_custom:
        notice(
            f"{path.name} gives no bounds for the integer {listing(core.binary_by_custom, 4)}, "
            "which is then binary by custom. Give a PL or UP bound for a general integer."
        )
    return core


class Core:
    """One scenario's model. Rows are in the file's order, the objective and free rows among them.

    `rows` and `columns` give each name's place, `kinds` each row's type (N, L, G or E), and
    `terms` each row's coefficients by column.
    """

    def __init__(self, lines: Iterator[Line]) -> None:
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.kinds: list[str] = []
        self.objective, self.maximise = -1, False
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.integer: set[int] = set()
        self.set_names: dict[str, str] = {}
        self.other_sets: set[tuple[str, str]] = set()
        self._entries: list[dict[int, float]] = []
        self._bounds: dict[str, dict[int, float]] = {"LO": {}, "UP": {}}
        self._marked = False
        self._objective_name: str | None = None
        readers = {"ROWS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}
        for line in lines:
            if line.section in ("OBJSENSE", "OBJNAME"):
                self._about_objective(line)
            elif not line.is_header:
                readers.get(line.section, self._vector)(line)
        self.terms: list[dict[int, float]] = [{} for _ in self.rows]
        for j, entries in enumerate(self._entries):
            for i, value in entries.items():
                if abs(value) > (0 if i == self.objective else SMALLEST_MPS_COEFFICIENT):
                    self.terms[i][j] = value
        lower, upper = self._bounds.values()
        binary, places = self.integer - lower.keys() - upper.keys(), self.columns.values()
        self.binary_by_custom = [name for name, j in self.columns.items() if j in binary]
        self.high = [upper.get(j, 1.0 if j in binary else math.inf) for j in places]
        # By custom, a negative upper bound frees the lower one.
        self.low = [lower.get(j, -math.inf if self.high[j] < 0 else 0.0) for j in places]

    def _about_objective(self, line: Line) -> None:
        for word in line.fields[line.is_header :]:
            if line.section == "OBJSENSE":
                self.maximise = line.find(word.upper(), _SENSES, "objective sense")
            elif self.rows:
                raise line.error("OBJNAME must come before ROWS. Move it there.")
            else:
                self._objective_name = word

    def _row(self, line: Line) -> None:
        line.expect([2], "a row's type and name")
        kind, name = line.fields[0].upper(), line.fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise line.error(f"A row's type must be N, L, G or E, not {kind[:40]!r}.")
        if name in self.rows:
            raise line.error(f"The row {name!r} is declared twice. Rename one.")
        if kind == "N" and self.objective < 0 and self._objective_name in (None, name):
            self.objective = len(self.rows)
        self.rows[name] = len(self.rows)
        self.kinds.append(kind)

    def _column(self, line: Line) -> None:
        name, *rest = line.fields
        words = [word.strip("'\"").upper() for word in rest]
        if len(rest) == 2 and words[0] == "MARKER" and rest[0] not in self.rows:
            if words[1] not in ("INTORG", "INTEND"):
                raise line.error(f"The marker {rest[1]} is not supported, only INTORG and INTEND.")
            self._marked = words[1] == "INTORG"
            return
        j = self.columns.setdefault(name, len(self.columns))
        if j == len(self._entries):
            self._entries.append({})
        if self._marked:
            self.integer.add(j)
        self._read_pairs(line, rest, self._entries[j])

    def _vector(self, line: Line) -> None:
        named = line.fields[0] not in self.rows or len(line.fields) % 2 == 1
        if self._in_first_set(line, line.fields[0] if named else ""):
            vector = self.rhs if line.section == "RHS" else self.ranges
            self._read_pairs(line, line.fields[named:], vector)

    def _read_pairs(self, line: Line, fields: list[str], into: dict[int, float]) -> None:
        if len(fields) > 2 and fields[2].startswith("$") and fields[2] not in self.rows:
            fields = fields[:2]  # The rest is a comment.
        if len(fields) not in (2, 4):
            line.expect([], "a name, and one or two rows with a number each")
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            i = line.find(name, self.rows, "row")
            value = line.value(text)
            if into.setdefault(i, value) != value:
                raise line.error(f"The row {name!r} gets a second, different value. Drop one.")
            if line.section == "COLUMNS" and abs(value) >= _LARGEST_COEFFICIENT:
                raise line.error(f"{text} is too large for a solver. Scale it to below 1e15.")

    def _bound(self, line: Line) -> None:
        kind, *rest = line.fields
        kind = kind.upper()
        if kind not in _WITH_VALUE and kind not in _WITHOUT_VALUE:
            known = ", ".join([*_WITH_VALUE, *_WITHOUT_VALUE])
            raise line.error(f"Bounds of type {kind[:40]!r} are not supported, only {known}.")
        line.expect([3, 4] if kind in _WITH_VALUE else [2, 3, 4], "a type, set, column and bound")
        if kind in _WITH_VALUE:
            value = line.value(rest.pop(), infinite=True)
            value = value if abs(value) < INFINITE else value * math.inf
            sides = dict.fromkeys(_WITH_VALUE[kind], value)
        else:
            sides = _WITHOUT_VALUE[kind]
            if len(rest) == 3 or (rest[0] in self.columns and rest[-1] not in self.columns):
                rest.pop()  # A number that means nothing for this type.
        if self._in_first_set(line, rest[0] if len(rest) == 2 else ""):
            j = line.find(rest[-1], self.columns, "column")
            if sides.get("LO") == math.inf or sides.get("UP") == -math.inf:
                raise line.error("No value can keep this infinite bound. Check its sign.")
            for side, bound in sides.items():
                self._bounds[side][j] = bound
            if kind in ("BV", "LI", "UI"):
                self.integer.add(j)

    def _in_first_set(self, line: Line, name: str) -> bool:
        if name and self.set_names.setdefault(line.section, name) != name:
            self.other_sets.add((line.section, name))
            return False
        return True


class Periods(NamedTuple):
    """The time file: the periods by name, and the period of each row and column of the core."""

    names: dict[str, int]
    of_row: list[int]
    of_column: list[int]


def read_periods(path: Path, core: Core) -> Periods:
    periods = parsed(path, ("PERIODS", "ROWS", "COLUMNS"), partial(_parse_periods, core))
    if len(periods.names) < 2:
        raise DataError(f"{path.name} must name at least two periods, not {len(periods.names)}.")
    if 0 not in periods.of_column:
        raise DataError(f"{path.name} gives the first period no column. Drop that period.")
    return periods


def _parse_periods(core: Core, lines: Iterator[Line]) -> Periods:
    """The implicit form gives each period's first column and row. The explicit one lists all."""
    names: dict[str, int] = {}
    starts: list[tuple[int, int]] = []
    placed: dict[str, dict[int, int]] = {"ROWS": {}, "COLUMNS": {}}
    explicit = None
    for line in lines:
        if line.is_header:
            continue
        if line.section != "PERIODS":
            _place(line, core, names, placed[line.section])
            explicit = line
            continue
        if explicit or (not names and len(line.fields) == 1):
            line.expect([1], "a period's name")
            explicit = line
        else:
            starts.append(_start(line, core, starts))
        if line.fields[-1] in names:
            raise line.error(f"The period {line.fields[-1]!r} is named twice. Rename one.")
        if len(names) == _MOST_PERIODS:
            raise line.error(f"There are more periods than the limit of {_MOST_PERIODS:,}.")
        names[line.fields[-1]] = len(names)
    if explicit:
        rows = {i: 0 for i, kind in enumerate(core.kinds) if kind == "N"} | placed["ROWS"]
        of_row = _complete(explicit, core.rows, rows)
        return Periods(names, of_row, _complete(explicit, core.columns, placed["COLUMNS"]))
    first_columns, first_rows = [j for j, _ in starts[1:]], [i for _, i in starts[1:]]
    of_row = [bisect_right(first_rows, i) for i in core.rows.values()]
    of_row[core.objective] = 0
    return Periods(names, of_row, [bisect_right(first_columns, j) for j in core.columns.values()])


def _start(line: Line, core: Core, earlier: list[tuple[int, int]]) -> tuple[int, int]:
    line.expect([3], "a period's first column, its first row and its name")
    j = line.find(line.fields[0], core.columns, "column")
    i = line.find(line.fields[1], core.rows, "row")
    if not earlier:
        return j, 0  # Its row is often the objective, wherever that stands.
    if j <= earlier[-1][0] or i < earlier[-1][1]:
        raise line.error(
            "This period starts no later in the core file than the one before it. "
            "Sort the core by period, or list each row and column under PERIODS EXPLICIT."
        )
    return j, i


def _place(line: Line, core: Core, names: dict[str, int], placed: dict[int, int]) -> None:
    what, known = ("row", core.rows) if line.section == "ROWS" else ("column", core.columns)
    line.expect([2], f"a {what} and its period")
    period = line.find(line.fields[1], names, "period")
    if placed.setdefault(line.find(line.fields[0], known, what), period) != period:
        raise line.error(f"The {what} {line.fields[0]!r} is in two periods. Drop one.")


def _complete(last: Line, known: dict[str, int], placed: dict[int, int]) -> list[int]:
    if lacking := [name for name, place in known.items() if place not in placed]:
        raise last.error(f"The list ends with no period for {listing(lacking)}. Add them.")
    return [placed[place] for place in known.values()]
