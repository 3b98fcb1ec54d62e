"""Choosing a file's columns, before and after it is pivoted or folded."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..data.absences import Absent, check_absent
from ..data.families import expanded, families, family_of, resolved
from ..data.folding import DATE, Folding, fold_frame
from ..data.pivoting import Pivot, is_plain, pivot_columns, pivoted, pivoted_by_step
from ..data.table import Kinds, as_frame, probability_column, require_column
from ..data.timeline import may_give_time
from ..support.errors import ScengenError, option
from .content import Spelling, read_content
from .roles import without_counters
from .unpacking import FileSource


@dataclass(frozen=True)
class Shape:
    """The columns and the reshaping asked for. Names may be from before or after reshaping."""

    columns: Sequence[str] = ()
    drop: Sequence[str] = ()
    pivot: Pivot | None = None
    folding: Folding | None = None
    dated: bool = False  # A pivot on three columns keeps its dates too.
    absent: Absent = None
    may_lack: Sequence[str] = ()  # Those of `drop` that are also meant for another file.

    def __post_init__(self) -> None:
        check_absent(self.absent)
        if self.absent is not None and not (self.pivot or (self.folding and self.folding.adds)):
            raise ScengenError(
                f"{option('absent', self.absent)} says what no line means in a long table. Add "
                "pivot= (--pivot), or leave it out."
            )


def read_shaped(
    source: FileSource, spelling: Spelling, kinds: Kinds, shape: Shape
) -> tuple[pd.DataFrame, list[Hashable]]:
    """The table that was asked for, and the names of the columns in the file."""
    written: list[Hashable] = []

    def needed(cells: pd.DataFrame) -> pd.DataFrame:
        written.extend(cells.columns)
        if shape.pivot or shape.folding:
            return _before_reshaping(cells, shape)
        return _chosen(cells, shape.columns, _to_drop(shape, cells))

    frame = read_content(source, spelling, kinds, needed, shape.pivot)
    folding = shape.folding
    if shape.pivot and folding and folding.adds:
        frame, folding = pivoted_by_step(frame, shape.pivot, folding)
    elif shape.pivot:
        frame = pivoted(frame, shape.pivot, shape.absent, dated=shape.dated)
    frame = frame.reset_index(drop=True)
    if folding:
        frame = fold_frame(without_counters(frame, folding.time), folding)
    if shape.pivot or shape.folding:
        frame = _chosen(frame, shape.columns, not_used_up(_to_drop(shape, frame), written, frame))
    return as_frame(frame), written


def _to_drop(shape: Shape, frame: pd.DataFrame) -> list[str]:
    """The names to drop, without those that only another file has."""
    spare = [name for name in shape.may_lack if expanded([name], frame.columns)[0] not in frame]
    return [name for name in shape.drop if name not in spare]


def not_used_up(names: Iterable[Any], written: list[Hashable], frame: pd.DataFrame) -> list[Any]:
    """Without the names that the file has and `frame` has not. Unknown ones stay, to be refused."""
    had, has = {*written, *families(written)}, {*frame.columns, *families(frame.columns)}
    return [
        name
        for name in names
        if resolved([name], frame.columns)[0] in has or resolved([name], written)[0] not in had
    ]


def _before_reshaping(cells: pd.DataFrame, shape: Shape) -> pd.DataFrame:
    """The file's columns that the result may come from."""
    used = pivot_columns(shape.pivot, cells.columns) if shape.pivot else []
    timing: list[Any] = resolved(shape.folding.time or (), cells.columns) if shape.folding else []
    if shape.pivot and is_plain(shape.pivot, cells.columns):
        return _chosen(cells, [*used, *(name for name in timing if name in cells)], ())
    used += timing
    unused = set(expanded(shape.drop, cells.columns))
    wanted = set(resolved(map(family_of, shape.columns), cells.columns))
    # With a name that the file lacks, all columns stay, so that the error can offer the nearest.
    if wanted and wanted <= {DATE, *map(family_of, cells.columns)}:
        unused |= {
            name
            for name, column in cells.items()
            if family_of(name) not in wanted and not (shape.folding and may_give_time(column))
        }
    return cells.drop(columns=[name for name in cells if name in unused and name not in used])


def _chosen(frame: pd.DataFrame, columns: Sequence[str], drop: Sequence[str]) -> pd.DataFrame:
    listed, dropped = expanded(columns, frame.columns), expanded(drop, frame.columns)
    for name in (*listed, *dropped):
        require_column(name, frame.columns)
    shares = probability_column(frame.columns.tolist())
    kept = dict.fromkeys([*listed, *([shares] if shares else [])] if listed else frame.columns)
    unwanted = set(dropped)
    return frame[[name for name in kept if name not in unwanted]]
