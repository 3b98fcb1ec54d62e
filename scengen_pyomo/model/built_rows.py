"""The rows that Pyomo has built in one call, kept as arrays so that none is built again."""

from __future__ import annotations

import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import plain_rows
from ..support.errors import ModelError
from ..support.parallel import ALONE, Workers
from .first_stage import FirstStage
from .merging import shape_of, stacked
from .one_call import borrowed, memory_of, row_key
from .problem import Problem
from .standard_form import NotLinear, ScenarioBatch, batch_of, extract

Cells = Mapping[Any, Any]
Place = tuple[int, int]  # A row's batch, and its place there.

_MOST_ROWS_A_TASK, _SECONDS_A_TASK, _TASKS_A_CORE = 32, 0.25, 4
_SECONDS_WORTH_PROCESSES = 1.0
_MOST_BYTES = 2**30  # Beyond this the rows are forgotten, as in a long backtest of a large model.


class BuiltRows:
    """A row is known by the cells that `build` reads, so a date beside them does not count.

    Attributes:
        seconds: The time that building has taken.
        seconds_each: What a row has lately taken one core, to be built and read.
    """

    def __init__(self, problem: Problem, stage: FirstStage) -> None:
        self._problem, self._stage, self._memory = problem, stage, memory_of(problem)
        self.seconds = self.seconds_each = 0.0
        self._forget()

    def _forget(self) -> None:
        self._rows: list[tuple[Cells, Place]] = []
        self._batches: list[ScenarioBatch] = []
        self._places: dict[Hashable, Place] = {}
        self._shapes: dict[Hashable, ScenarioBatch] = {}
        self._keyed_by: set[Hashable] = set()
        self._bytes = 0

    def batches(self, frame: pd.DataFrame, workers: Workers = ALONE) -> list[ScenarioBatch]:
        """The rows' arrays, not yet merged. The workers share those that must be built."""
        if self._bytes > _MOST_BYTES:
            self._forget()
        rows = plain_rows(frame)
        # A build may read a further column, which tells rows apart that looked alike before.
        while new := self._unbuilt(rows):
            self._build([rows[position] for position in new], workers)
        places = np.reshape([self._places[self._key(row)] for row in rows], (-1, 2))
        order = np.argsort(places[:, 0], kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(places[order, 0])) + 1)
        return [
            replace(self._batches[places[own[0], 0]].members(places[own, 1]), rows=own)
            for own in groups
            if len(own)
        ]

    def unbuilt(self, frame: pd.DataFrame) -> np.ndarray:
        """The positions of the rows that need a build. Of equal rows, only the first does."""
        return np.array(self._unbuilt(plain_rows(frame)) if len(frame) else [], dtype=np.int64)

    def table(self) -> pd.DataFrame:
        """The rows that were built."""
        return pd.DataFrame([row for row, _ in self._rows])

    def _unbuilt(self, rows: Sequence[Cells]) -> list[int]:
        if self._keyed_by != self._memory.read:
            self._keyed_by = set(self._memory.read)
            self._places = {self._key(row): place for row, place in self._rows}
        firsts: dict[Hashable, int] = {}
        for position, row in enumerate(rows):
            if (key := self._key(row)) not in self._places:
                firsts.setdefault(key, position)
        return list(firsts.values())

    def _build(self, rows: Sequence[Cells], workers: Workers) -> None:
        started, each = time.perf_counter(), self.seconds_each or self._memory.build_seconds
        step = min(_SECONDS_A_TASK / each, len(rows) / _TASKS_A_CORE / workers.cores)
        step = workers.from_root(int(np.clip(step, 1, _MOST_ROWS_A_TASK)))
        tasks = [rows[start : start + step] for start in range(0, len(rows), step)]
        light = replace(self._problem, build=self._memory.without_rows())
        slow = each * len(rows) > _SECONDS_WORTH_PROCESSES
        found = workers.map(partial(_build_each, light, self._stage), tasks, "building", slow=slow)
        self.seconds += time.perf_counter() - started
        # The first row's model was built before, so reading it is all that has been timed.
        building = 0.0 if self._rows else self._memory.build_seconds
        self.seconds_each = building + sum(part.seconds for part in found) / len(rows)
        for task, built in zip(tasks, found, strict=True):
            if built.batches is None:
                raise NotLinear
            self._memory.read.update(built.read)
            for batch in built.batches:
                self._keep(batch, [task[position] for position in batch.rows])

    def _keep(self, batch: ScenarioBatch, rows: Sequence[Cells]) -> None:
        for member, row in enumerate(rows):
            place = self._places[self._key(row)] = len(self._batches), member
            self._rows.append((row, place))
        like = self._shapes.setdefault(shape_of(batch), batch)  # Names take much room.
        self._batches.append(replace(batch, pattern=like.pattern, names=like.names))
        self._bytes += batch.base.nbytes + batch.table.nbytes

    def _key(self, row: Cells) -> Hashable:
        return row_key(row, self._keyed_by)


@dataclass(frozen=True, eq=False)
class _Built:
    """A batch for each pattern, or None if a row is not linear; the columns read; and the time."""

    batches: list[ScenarioBatch] | None
    read: frozenset[Hashable]
    seconds: float


def _build_each(problem: Problem, stage: FirstStage, rows: Sequence[Cells]) -> _Built:
    started = time.perf_counter()
    alike: dict[Hashable, list[ScenarioBatch]] = {}
    for position, row in enumerate(rows):
        try:
            with borrowed(problem, row, stage) as built:
                form = extract(built)
        except NotLinear:  # Raised here, it would leave the other ranks waiting.
            return _Built(None, frozenset(), 0.0)
        vector = checked_vector(form.entries, row)
        batch = batch_of(form.pattern, form.names(), [position], [vector])
        alike.setdefault(shape_of(batch), []).append(batch)
    batches = [stacked(members) for members in alike.values()]
    return _Built(batches, frozenset(memory_of(problem).read), time.perf_counter() - started)


def checked_vector(entries: Sequence[Any], row: Mapping[Any, Any]) -> np.ndarray:
    """A built row's numbers, which must hold no NaN."""
    vector = np.array(entries, dtype=float)
    if np.isnan(vector).any():
        raise ModelError(
            f"The model holds a NaN or None in place of a number for the row {dict(row)}. "
            "Check the arithmetic in build."
        )
    return vector
