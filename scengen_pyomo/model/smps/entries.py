"""The numbers of the core that a stoch file can make random, and their columns in the table."""

from __future__ import annotations

from typing import NamedTuple

from ...data.families import member_name
from .core import Core
from .lines import Line
from .periods import Periods

BOUND_KINDS = {"LO": "lower", "LI": "lower", "UP": "upper", "UI": "upper", "FX": "fixed"}
_USUAL_NAMES = {"RHS": ("RHS", "RHS1", "RIGHT"), "RANGES": ("RANGES", "RANGE", "RNG")}


class Entry(NamedTuple):
    """`kind` is rhs, range, cost, coefficient, lower, upper or fixed. -1 is no row or column."""

    kind: str
    row: int
    column: int
    name: str

    def in_core(self, core: Core) -> float:
        if self.kind == "rhs":
            return core.rhs.get(self.row, 0.0)
        if self.kind == "range":
            return core.ranges.get(self.row, 0.0 if core.kinds[self.row] == "E" else 1e30)
        if self.row >= 0:
            return core.terms[self.row].get(self.column, 0.0)
        bound = (core.high if self.kind == "upper" else core.low)[self.column]
        return min(max(bound, -1e30), 1e30)  # A table holds finite numbers only.

    def period(self, periods: Periods) -> int:
        return max(
            periods.of_row[self.row] if self.row >= 0 else 0,
            periods.of_column[self.column] if self.column >= 0 else 0,
        )


def is_bound(fields: list[str], core: Core) -> bool:
    """Whether a line starts with a bound's type, and not with a column of such a name."""
    if fields[0].upper() not in BOUND_KINDS or len(fields) < 3:
        return False
    return not (fields[0] in core.columns and fields[1] in core.rows)


def bound_entry(line: Line, kind: str, column: str, core: Core) -> Entry:
    j = line.find(column, core.columns, "column")
    kind = BOUND_KINDS[kind.upper()]
    return Entry(kind, -1, j, member_name(kind, column))


def row_entry(line: Line, first: str, row: str, core: Core) -> Entry:
    """The entry in `row` of the column, right-hand side or range vector named `first`."""
    i = line.find(row, core.rows, "row")
    if first in core.columns:
        if first in (core.set_names.get("RHS"), core.set_names.get("RANGES")):
            raise line.error(f"{first!r} names both a column and a vector. Rename one in the core.")
        if i == core.objective:
            return Entry("cost", i, core.columns[first], member_name("cost", first))
        name = member_name("coefficient", (row, first))
        return Entry("coefficient", i, core.columns[first], name)
    own = [key for key in _USUAL_NAMES if core.set_names.get(key, "").upper() == first.upper()]
    sections = own or [key for key, names in _USUAL_NAMES.items() if first.upper() in names]
    if not sections:
        known = [core.set_names.get("RHS", "RHS"), *core.columns]
        raise line.unknown(first, known, "column or right-hand side")
    kind = "rhs" if sections[0] == "RHS" else "range"
    return Entry(kind, i, -1, member_name(kind, row))
