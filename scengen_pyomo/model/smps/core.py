"""The core file: one scenario's model, in MPS form.

HiGHS reads it, from a checked copy with numbered names. On its own it would pass over unknown
names and bad numbers, name no line, and forget the row types and set names that a stoch file
refers to.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highspy
from scipy import sparse

from ...support.errors import DataError, listing, notice
from .lines import Line, parsed

_SECTIONS = ("OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_SENSES = {"MIN": False, "MINIMIZE": False, "MAX": True, "MAXIMIZE": True}
_WITH_VALUE = {"LO": ["LO"], "LI": ["LO"], "UP": ["UP"], "UI": ["UP"], "FX": ["LO", "UP"]}
_WITHOUT_VALUE = {
    "MI": {"LO": -1e30},
    "PL": {"UP": 1e30},
    "FR": {"LO": -1e30, "UP": 1e30},
    "BV": {"LO": 0.0, "UP": 1.0},
}


@dataclass(frozen=True, eq=False)
class Core:
    """Rows are in the file's order, the objective and other free rows among them."""

    rows: dict[str, int]
    columns: dict[str, int]
    kinds: list[str]
    objective: int
    maximise: bool
    terms: list[dict[int, float]]
    rhs: dict[int, float]
    ranges: dict[int, float]
    low: list[float]
    high: list[float]
    integer: list[bool]
    set_names: dict[str, str]


def read_core(path: Path) -> Core:
    listed = parsed(path, _SECTIONS, _Listing)
    if listed.objective is None or not listed.columns:
        raise DataError(
            f"{path.name} lacks an objective row (of type N) or columns. "
            "The files go in the order core, time, stoch."
        )
    for section, name in sorted(listed.other_sets):
        notice(f"{path.name} has a second {section} set, {name!r}. Only the first is used.")
    if unbounded := listed.integers_without_bounds():
        notice(
            f"{path.name} gives no bounds for the integer {listing(unbounded, 4)}, which is then "
            "binary by custom. Give a PL or UP bound for a general integer."
        )
    lp = _read_by_highs(listed, path)
    stored = lp.a_matrix_
    shape = lp.num_row_, lp.num_col_
    matrix = sparse.csc_array((stored.value_, stored.index_, stored.start_), shape).tolil()
    terms: list[dict[int, float]] = [{} for _ in listed.rows]
    for name, columns, values in zip(lp.row_names_, matrix.rows, matrix.data, strict=True):
        terms[int(name[1:])] = dict(zip(columns, values, strict=True))
    terms[listed.objective] = {j: float(cost) for j, cost in enumerate(lp.col_cost_) if cost}
    integer = [kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]
    return Core(
        rows=listed.rows,
        columns=listed.columns,
        kinds=listed.kinds,
        objective=listed.objective,
        maximise=listed.maximise,
        terms=terms,
        rhs=listed.vectors["RHS"],
        ranges=listed.vectors["RANGES"],
        low=list(lp.col_lower_),
        high=list(lp.col_upper_),
        integer=integer or [False] * lp.num_col_,
        set_names=listed.set_names,
    )


def _read_by_highs(listed: _Listing, path: Path) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "core.mps")
        copy.write_text("\n".join(listed.as_mps()), encoding="ascii")
        status = highs.readModel(str(copy))
    if status == highspy.HighsStatus.kError:
        raise DataError(f"HiGHS refuses the model in {path.name}. Check its bounds and its scale.")
    return highs.getLp()


class _Listing:
    """What the file's lines say, each checked."""

    def __init__(self, lines: Iterator[Line]) -> None:
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.kinds: list[str] = []
        self.objective: int | None = None
        self.maximise = False
        self.vectors: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.set_names: dict[str, str] = {}
        self.other_sets: set[tuple[str, str]] = set()
        self._entries: list[dict[int, float]] = []
        self._bounds: dict[tuple[str, int], float] = {}
        self._integer: set[int] = set()
        self._marked = False
        self._objective_name: str | None = None
        readers = {"ROWS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}
        for line in lines:
            if line.section in ("OBJSENSE", "OBJNAME"):
                self._about_objective(line)
            elif not line.is_header:
                readers.get(line.section, self._vector)(line)

    def integers_without_bounds(self) -> list[str]:
        bare = self._integer - {j for _, j in self._bounds}
        return [name for name, j in self.columns.items() if j in bare]

    def as_mps(self) -> Iterator[str]:
        """The matrix, costs and bounds. Right-hand sides and ranges stay apart, to be varied."""
        kept = {i for i, kind in enumerate(self.kinds) if kind != "N" or i == self.objective}
        yield from ("NAME core", "ROWS", *(f" {self.kinds[i]} r{i}" for i in sorted(kept)))
        yield "COLUMNS"
        for j, entries in enumerate(self._entries):
            listed = [
                f" c{j} r{i} {value!r}"
                for i, value in ({self.objective: 0.0} | entries).items()
                if i in kept
            ]
            if j in self._integer:
                listed = [" m 'MARKER' 'INTORG'", *listed, " m 'MARKER' 'INTEND'"]
            yield from listed
        yield from ("RHS", "BOUNDS")
        for (side, j), value in self._bounds.items():
            if side == "UP" and value < 0 and ("LO", j) not in self._bounds:
                yield f" MI b c{j}"  # By custom, a negative upper bound frees the lower one.
            yield f" {side} b c{j} {value!r}"
        yield "ENDATA\n"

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
        if kind == "N" and self.objective is None and self._objective_name in (None, name):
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
            self._integer.add(j)
        self._read_pairs(line, rest, self._entries[j])

    def _vector(self, line: Line) -> None:
        named = line.fields[0] not in self.rows or len(line.fields) % 2 == 1
        if self._in_first_set(line, line.fields[0] if named else ""):
            self._read_pairs(line, line.fields[named:], self.vectors[line.section])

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
            if line.section == "COLUMNS" and abs(value) >= 1e15:
                raise line.error(f"{text} is too large for a solver. Scale it to below 1e15.")

    def _bound(self, line: Line) -> None:
        kind, *rest = line.fields
        kind = kind.upper()
        if kind not in _WITH_VALUE and kind not in _WITHOUT_VALUE:
            known = ", ".join([*_WITH_VALUE, *_WITHOUT_VALUE])
            raise line.error(f"Bounds of type {kind[:40]!r} are not supported, only {known}.")
        line.expect([3, 4] if kind in _WITH_VALUE else [2, 3, 4], "a type, set, column and bound")
        if kind in _WITH_VALUE:
            value = min(max(line.value(rest.pop(), infinite=True), -1e30), 1e30)
            sides = dict.fromkeys(_WITH_VALUE[kind], value)
        else:
            sides = _WITHOUT_VALUE[kind]
            if len(rest) == 3 or (rest[0] in self.columns and rest[-1] not in self.columns):
                rest.pop()  # A number that means nothing for this type.
        if self._in_first_set(line, rest[0] if len(rest) == 2 else ""):
            j = line.find(rest[-1], self.columns, "column")
            self._bounds |= {(side, j): bound for side, bound in sides.items()}
            if kind in ("BV", "LI", "UI"):
                self._integer.add(j)

    def _in_first_set(self, line: Line, name: str) -> bool:
        if name and self.set_names.setdefault(line.section, name) != name:
            self.other_sets.add((line.section, name))
            return False
        return True
