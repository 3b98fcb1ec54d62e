"""Choosing a file's columns, before and after it is pivoted or folded."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from ..data.families import expanded, families, split_name
from ..data.folding import DATE, fold_frame
from ..data.pivoting import Pivot, is_plain, pivot_columns, pivoted
from ..data.table import Kinds, as_frame, probability_column, require_column
from ..data.timeline import may_give_time
from .content import Spelling, read_content
from .roles import without_counters
from .unpacking import FileSource


@dataclass(frozen=True)
class Folding:
    """The arguments of `fold`."""

    period: Literal["day", "week"]
    time: Sequence[str] | None = None
    step: str | None = None
    zone: str | None = None


@dataclass(frozen=True)
class Shape:
    """The columns and the reshaping asked for. Names may be from before or after reshaping."""

    columns: Sequence[str] = ()
    drop: Sequence[str] = ()
    pivot: Pivot | None = None
    folding: Folding | None = None
    dated: bool = False  # A pivot on three columns keeps its dates too.


def read_shaped(
    source: FileSource, spelling: Spelling, kinds: Kinds, shape: Shape
) -> tuple[pd.DataFrame, list[Hashable]]:
    """The table that was asked for, and the names of the columns in the file."""
    written: list[Hashable] = []

    def needed(cells: pd.DataFrame) -> pd.DataFrame:
        written.extend(cells.columns)
        if shape.pivot or shape.folding:
            return _before_reshaping(cells, shape)
        return _chosen(cells, shape.columns, shape.drop)

    frame = read_content(source, spelling, kinds, needed)
    if shape.pivot:
        frame = pivoted(frame, shape.pivot, dated=shape.dated)
    if how := shape.folding:
        frame = fold_frame(
            without_counters(frame, how.time), how.period, how.time, how.step, how.zone
        )
    if shape.pivot or shape.folding:
        frame = _chosen(frame, shape.columns, not_used_up(shape.drop, written, frame))
    return as_frame(frame), written


def not_used_up(names: Iterable[Any], written: list[Hashable], frame: pd.DataFrame) -> list[Any]:
    """Without the names that the file has and `frame` has not. Unknown ones stay, to be refused."""
    gone = {*written, *families(written)} - {*frame.columns, *families(frame.columns)}
    return [name for name in names if name not in gone]


def _before_reshaping(cells: pd.DataFrame, shape: Shape) -> pd.DataFrame:
    """The file's columns that the result may come from."""
    used = pivot_columns(shape.pivot, cells.columns) if shape.pivot else []
    if shape.pivot and is_plain(shape.pivot, cells.columns):
        return _chosen(cells, used, ())
    if shape.folding:
        used += shape.folding.time or ()
    unused = set(expanded(shape.drop, cells.columns))
    wanted = {_family(name) for name in shape.columns}
    # With a name that the file lacks, all columns stay, so that the error can offer the nearest.
    if wanted and wanted <= {DATE, *map(_family, cells.columns)}:
        unused |= {
            name
            for name, column in cells.items()
            if _family(name) not in wanted and not (shape.folding and may_give_time(column))
        }
    return cells.drop(columns=[name for name in cells if name in unused and name not in used])


def _family(name: Hashable) -> Hashable:
    return (split_name(name) or (name,))[0]


def _chosen(frame: pd.DataFrame, columns: Sequence[str], drop: Sequence[str]) -> pd.DataFrame:
    listed, dropped = expanded(columns, frame.columns), expanded(drop, frame.columns)
    for name in (*listed, *dropped):
        require_column(name, frame.columns)
    shares = probability_column(frame.columns.tolist())
    kept = dict.fromkeys([*listed, *([shares] if shares else [])] if listed else frame.columns)
    unwanted = set(dropped)
    return frame[[name for name in kept if name not in unwanted]]
