"""From rows to batches of arrays: by tracing or by learning, and else row by row."""

from __future__ import annotations

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import distinct_rows, plain_rows
from ..support.errors import option
from ..support.parallel import ALONE, Workers
from .built_rows import BuiltRows
from .first_stage import FirstStage
from .learning import Learned, learn, would_be_exact
from .merging import merged
from .one_call import for_one_call, memory_of
from .problem import Problem
from .standard_form import NotLinear, ScenarioBatch
from .tracing import Trace, Untraceable, trace

# A trace and its checks cost about ten builds, and learning at least as many.
_BUILDS_A_TRACE, _ROWS_WORTH_A_TRACE = 10, 24
_FEW_VALUES = 12


class Compiler:
    """Compiles rows like those of `frame`. It keeps its formulas and the rows that it has built."""

    def __init__(
        self, problem: Problem, stage: FirstStage, frame: pd.DataFrame, *, eager: bool = False
    ) -> None:
        """If `eager`, it traces even where the rows are too few for that to save time."""
        self._problem, self._stage, self._frame = for_one_call(problem), stage, frame
        self.rows = BuiltRows(self._problem, stage)
        self._keys: list[Hashable] = []
        self._traces: dict[tuple[Any, ...], Trace] = {}
        self._learned: Learned | None = None
        self._prepared = False
        self._why_untraced = "too few rows are alike for it to pay"
        worthwhile = 2 if problem._source.only_computes else _ROWS_WORTH_A_TRACE
        self._fewest = 1 if eager else worthwhile

    def expect(self, frame: pd.DataFrame) -> None:
        """Trace or learn on these rows, if that is still to be done and they are the most."""
        if len(frame) > len(self._frame):
            self._frame = frame

    def suited_to(self, frame: pd.DataFrame) -> Compiler:
        """This one, or if its formulas miss many of these rows, one that seeks their own.

        A column that `build` tests does not stop a trace of rows in which it is constant.
        """
        if len(self._by_formula(frame)[1]) < self._fewest:
            return self
        other = Compiler(self._problem, self._stage, frame)
        other.rows = self.rows
        return other

    def prepare(self, most_builds: float = math.inf) -> None:
        """Trace or learn, once. Neither is tried if it would take more than `most_builds`."""
        if self._prepared or len(self._frame) < self._fewest:
            return
        if most_builds < _BUILDS_A_TRACE:
            self._prepared, self._why_untraced = True, "the time limit left no time to check one"
            return
        with suppress(NotLinear):  # It comes up again when that row is compiled.
            self._try_tracing(self._frame)
            learning = self._problem.compilation == "learn"
            if learning and len(self._traced_batches(self._frame)[1]) >= self._fewest:
                read = memory_of(self._problem).read
                self._learned = learn(self._frame, self.rows, read, most_builds)
                self._traces = {} if self._learned else self._traces
        self._prepared = True

    @property
    def traced(self) -> bool:
        self.prepare()
        return bool(self._traces)

    @property
    def spares_builds(self) -> bool:
        """Whether new rows come from formulas, traced or learned."""
        return self.traced or self._learned is not None

    def only_computes_with(self, column: Hashable) -> bool:
        """Whether the traces show that `build` never tests this column or looks it up."""
        return self.traced and column not in self._keys

    def compile(self, frame: pd.DataFrame, workers: Workers = ALONE) -> list[ScenarioBatch]:
        """The rows' batches. The workers share the rows that must be built one by one."""
        found, rest = self._by_formula(frame)
        built = self.rows.batches(frame.iloc[rest], workers) if len(rest) else []
        return found + merged([replace(batch, rows=rest[batch.rows]) for batch in built])

    def unbuilt(self, frame: pd.DataFrame) -> np.ndarray:
        """The positions of the rows that `compile` would have to build."""
        rest = self._by_formula(frame)[1]
        return rest[self.rows.unbuilt(frame.iloc[rest])]

    def has_only_arrays_of(self, row: pd.DataFrame) -> bool:
        """Whether this row's arrays come from its own build, whose model is gone."""
        kept = memory_of(self._problem).has_spare(plain_rows(row)[0])
        return not (kept or self._by_formula(row)[0] or len(self.rows.unbuilt(row)))

    def by_trace(self, frame: pd.DataFrame) -> tuple[list[tuple[Trace, ScenarioBatch]], np.ndarray]:
        """The batches that the traces give, and the other rows."""
        self.prepare()
        return self._traced_batches(frame)

    def advice(self) -> str | None:
        """For a notice: why rows were built one by one, and whether learning would spare that."""
        if self._problem.compilation == "learn":
            return None  # The user has done what can be done.
        why = "it does not cover these rows" if self._traces else self._why_untraced
        frame, learning = self.rows.table(), option("compilation", "learn")
        verdict = (
            "Their numbers are affine in the cells, so learning would have been exact on these "
            f"rows: if all rows are like them, {learning} needs only a few builds."
            if would_be_exact(frame, self.rows, memory_of(self._problem).read)
            else "Their models differ in shape, or their numbers are not seen to be affine in the "
            f"cells, so {learning} would not have been exact on these rows."
        )
        return f"One trace of build could not serve all rows, since {why}. {verdict}"

    def _by_formula(self, frame: pd.DataFrame) -> tuple[list[ScenarioBatch], np.ndarray]:
        """The batches that need no build, and the other rows."""
        traced, rest = self.by_trace(frame)
        if self._learned is not None and (batch := self._learned.batch(frame)) is not None:
            return [batch], np.setdiff1d(rest, batch.rows)
        return [batch for _, batch in traced], rest

    def _traced_batches(self, frame: pd.DataFrame) -> tuple[list[Any], np.ndarray]:
        found, left = [], np.ones(len(frame), dtype=bool)
        for key, rows in self._groups(frame).items() if self._traces else ():
            traced = self._traces.get(key)
            if traced is not None and (batch := traced.batch(frame.iloc[rows], rows)) is not None:
                found.append((traced, batch))
                left[batch.rows] = False
        return found, np.flatnonzero(left)

    def _try_tracing(self, frame: pd.DataFrame) -> None:
        numeric = [
            name
            for name, cells in frame.items()
            if cells.dtype.kind in "biuf" and not cells.hasnans
        ]
        # A model that branches on its flags or classes gets one trace for each of their values.
        if not self._trace_groups(frame, numeric):
            varied = [name for name in numeric if frame[name].nunique() > _FEW_VALUES]
            if varied != numeric:
                self._trace_groups(frame, varied)

    def _trace_groups(self, frame: pd.DataFrame, symbolic: list[Hashable]) -> bool:
        """One trace for each combination of the other columns, as far as `build` reads those."""
        read = memory_of(self._problem).read
        others = frame.columns.difference(symbolic, sort=False).tolist()
        self._keys, self._traces = [name for name in others if name in read], {}
        for key, rows in self._groups(frame).items() if symbolic else ():
            if len(rows) >= self._fewest:
                try:
                    group = frame.iloc[rows]
                    self._traces[key] = trace(
                        self._problem, self._stage, group, symbolic, self.rows
                    )
                except Untraceable as reason:
                    self._traces, self._why_untraced = {}, str(reason)
                if len(read.intersection(others)) > len(self._keys):
                    return self._trace_groups(frame, symbolic)
                if not self._traces:
                    return False
        return bool(self._traces)

    def _groups(self, frame: pd.DataFrame) -> dict[tuple[Any, ...], np.ndarray]:
        """The rows of each combination of the columns that are not traced."""
        if not self._keys:
            return {(): np.arange(len(frame))}
        firsts, group = distinct_rows(frame[self._keys])
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        keys = [tuple(row.values()) for row in plain_rows(frame[self._keys].iloc[firsts])]
        return dict(zip(keys, members, strict=True))
