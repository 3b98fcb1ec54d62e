"""From rows to batches of arrays: by tracing where that holds, and else row by row."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import distinct_rows, plain_rows
from ..support.errors import ModelError
from ..support.parallel import ALONE, Workers
from .first_stage import FirstStage
from .problem import Problem
from .source import build
from .standard_form import Names, Pattern, ScenarioBatch, batch_of, extract
from .tracing import Trace, trace

# A trace and its checks cost about ten builds.
_ROWS_WORTH_A_TRACE = 24
_FEW_VALUES = 12
_ROWS_AT_A_TIME = 32


class Compiler:
    """Compiles rows like those of `frame`. It keeps its traces, and no model of any row."""

    def __init__(
        self, problem: Problem, stage: FirstStage, frame: pd.DataFrame, *, eager: bool = False
    ) -> None:
        """If `eager`, it traces even where the rows are too few for that to save time."""
        self._problem, self._stage = problem, stage
        self._keys: list[Hashable] = []
        self._traces: dict[tuple[Any, ...], Trace] = {}
        worthwhile = 2 if problem._source.only_computes else _ROWS_WORTH_A_TRACE
        self._fewest = 1 if eager else worthwhile
        if len(frame) < self._fewest:
            return
        numeric = [
            name
            for name, cells in frame.items()
            if cells.dtype.kind in "biuf" and not cells.hasnans
        ]
        # A model that branches on its flags or classes gets one trace for each of their values.
        if not self._try_tracing(frame, numeric):
            varied = [name for name in numeric if frame[name].nunique() > _FEW_VALUES]
            if varied != numeric:
                self._try_tracing(frame, varied)

    @property
    def traced(self) -> bool:
        return bool(self._traces)

    def only_computes_with(self, column: Hashable) -> bool:
        """Whether the traces show that `build` never tests this column or looks it up."""
        return self.traced and column not in self._keys

    def compile(self, frame: pd.DataFrame, workers: Workers = ALONE) -> list[ScenarioBatch]:
        """The rows' batches. The workers share the rows that must be built one by one."""
        traced, rest = self.by_trace(frame)
        chunks = [rest[i : i + _ROWS_AT_A_TIME] for i in range(0, len(rest), _ROWS_AT_A_TIME)]
        work = partial(_build_each, self._problem, self._stage)
        parts = workers.map(work, [frame.iloc[rows].set_axis(rows) for rows in chunks], "building")
        return [batch for _, batch in traced] + _merged([f for part in parts for f in part])

    def by_trace(self, frame: pd.DataFrame) -> tuple[list[tuple[Trace, ScenarioBatch]], np.ndarray]:
        """The batches that the traces give, and the rows that must be built one by one."""
        found, left = [], np.ones(len(frame), dtype=bool)
        for key, rows in self._groups(frame).items() if self._traces else ():
            traced = self._traces.get(key)
            if traced is not None and (batch := traced.batch(frame.iloc[rows], rows)) is not None:
                found.append((traced, batch))
                left[batch.rows] = False
        return found, np.flatnonzero(left)

    def _try_tracing(self, frame: pd.DataFrame, symbolic: list[Hashable]) -> bool:
        self._keys = [name for name in frame.columns if name not in symbolic]
        for key, rows in self._groups(frame).items() if symbolic else ():
            if len(rows) >= self._fewest:
                traced = trace(self._problem, self._stage, frame.iloc[rows], symbolic)
                if traced is None:
                    self._traces.clear()
                    return False
                self._traces[key] = traced
        return self.traced

    def _groups(self, frame: pd.DataFrame) -> dict[tuple[Any, ...], np.ndarray]:
        """The rows of each combination of the columns that are not traced."""
        if not self._keys:
            return {(): np.arange(len(frame))}
        firsts, group = distinct_rows(frame[self._keys])
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        keys = [tuple(row.values()) for row in plain_rows(frame[self._keys].iloc[firsts])]
        return dict(zip(keys, members, strict=True))


def _build_each(problem: Problem, stage: FirstStage, frame: pd.DataFrame) -> list[ScenarioBatch]:
    by_pattern: dict[Any, tuple[Pattern, Names, list[int], list[np.ndarray]]] = {}
    for position, row in zip(frame.index, plain_rows(frame), strict=True):
        form = extract(build(problem, row, stage))
        names = form.names()
        if (key := _shape(form.pattern, names)) not in by_pattern:
            by_pattern[key] = form.pattern, names, [], []
        rows, vectors = by_pattern[key][2:]
        rows.append(position)
        vectors.append(checked_vector(form.entries, row))
    return [batch_of(*alike) for alike in by_pattern.values()]


def _shape(pattern: Pattern, names: Names) -> Hashable:
    return pattern.key(), *map(tuple, names)


def checked_vector(entries: Sequence[Any], row: Mapping[Any, Any]) -> np.ndarray:
    """A built row's numbers, which must hold no NaN."""
    vector = np.array(entries, dtype=float)
    if np.isnan(vector).any():
        raise ModelError(
            f"The model holds a NaN or None in place of a number for the row {dict(row)}. "
            "Check the arithmetic in build."
        )
    return vector


def _merged(batches: Sequence[ScenarioBatch]) -> list[ScenarioBatch]:
    """One batch for each pattern."""
    alike: dict[Any, list[ScenarioBatch]] = {}
    for batch in batches:
        alike.setdefault(_shape(batch.pattern, batch.names), []).append(batch)
    merged = []
    for first, *others in alike.values():
        differing = [np.flatnonzero(other.base != first.base) for other in others]
        varying = np.unique(np.concatenate([f.varying for f in (first, *others)] + differing))
        rows = np.concatenate([batch.rows for batch in (first, *others)])
        table = np.vstack([batch.entries(varying) for batch in (first, *others)])
        merged.append(replace(first, rows=rows, varying=varying, table=table))
    return merged
