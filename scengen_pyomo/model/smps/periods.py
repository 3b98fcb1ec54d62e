"""The time file: the period of each row and column of the core."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...support.errors import DataError, listing
from .core import Core
from .lines import Line, parsed

MOST_PERIODS = 1000


@dataclass(frozen=True, eq=False)
class Periods:
    names: dict[str, int]
    of_row: list[int]
    of_column: list[int]

    def __len__(self) -> int:
        return len(self.names)


def read_periods(path: Path, core: Core) -> Periods:
    periods = parsed(path, ("PERIODS", "ROWS", "COLUMNS"), partial(_parse, core))
    if len(periods) < 2:
        raise DataError(f"{path.name} must name at least two periods, not {len(periods)}.")
    if 0 not in periods.of_column:
        raise DataError(f"{path.name} gives the first period no column. Drop that period.")
    return periods


def _parse(core: Core, lines: Iterator[Line]) -> Periods:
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
        if len(names) == MOST_PERIODS:
            raise line.error(f"There are more periods than the limit of {MOST_PERIODS:,}.")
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
