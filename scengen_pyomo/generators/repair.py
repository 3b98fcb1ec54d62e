"""Repair generated scenarios, as frames with the data's dtypes. `data/repair` does the work."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.columns import Column, encode, to_frame
from ..data.equations import Equation, as_numbers, equations_of, find_equations, numeric_part
from ..data.identities import Identities
from ..data.marginals import Domain
from ..data.repair import Repair, nearest_rows
from ..data.table import Table
from ..scenarios import ScenarioSet
from ..support.threads import cached_property
from ..support.tolerances import LARGEST_EXACT_INTEGER


def identities_to_keep(table: Table, equations: Sequence[Equation]) -> Identities:
    """The exact ones of these equations, and all the identities that the table brings along."""
    own, exact = table.identities or Identities([]), [e for e in equations if e.exact]
    names = dict.fromkeys([*own.names, *(name for e in exact for name in e.names)])
    return replace(own, names=list(names), equations=[*exact, *own.equations])


class TableRepair:
    """A table's identities, for any group of its rows. Columns in `ignored` take no part."""

    def __init__(self, table: Table, ignored: Collection[Hashable] = ()) -> None:
        frame = table.frame.drop(columns=list(ignored), errors="ignore") if ignored else table.frame
        self._ignored = list(ignored)
        self._equations = find_equations(frame) if ignored else equations_of(table)
        self._skipping: list[Equation] = []
        if table.has_missing:  # A total may be that of the parts that are there.
            filled = numeric_part(frame).copy()
            holes = filled.columns[filled.isna().any()]
            for name, values in zip(holes, np.nan_to_num(as_numbers(filled[holes])).T, strict=True):
                single = str(filled[name].dtype).lower() == "float32"
                filled[name] = values.astype(np.float32 if single else float)
            self._skipping = find_equations(filled) if len(holes) else []

    def for_part(self, part: Table) -> RowRepair:
        """For rows of the table, less the columns that they lack."""
        equations = list(self._equations)
        for equation in self._skipping:
            there = np.array([name in part.frame for name in equation.names])
            names = tuple(name for name in equation.names if name in part.frame)
            equations.append(replace(equation, names=names, factors=equation.factors[there]))
        identities = identities_to_keep(part, [e for e in equations if e.names])
        return RowRepair(part, identities, self._ignored)


class RowRepair:
    """Repairs rows that were made from `table`. Rows that need no repair are left as they are."""

    def __init__(self, table: Table, identities: Identities, ignored: list[Hashable]) -> None:
        self._table, self._identities, self._ignored = table, identities, ignored

    @cached_property
    def _real(self) -> np.ndarray:
        return self._identities.matrix(self._table.frame, self._ignored)

    @cached_property
    def _columns(self) -> dict[int, Column]:
        """The columns that may change: those tied ones whose values a float holds exactly."""
        table, names = self._table, self._identities.names
        places = np.flatnonzero(np.abs(self._real).max(axis=0) < LARGEST_EXACT_INTEGER / 2).tolist()
        # Numbers that the caller calls labels stay among those that occur.
        kinds = {
            n: k if k in ("continuous", "integer") else "ordered" for n, k in table.kinds.items()
        }
        tied = replace(table, frame=table.frame[[names[place] for place in places]], kinds=kinds)
        return dict(zip(places, encode(tied) if places else [], strict=True))

    @cached_property
    def _repair(self) -> Repair:
        domains = {place: Domain.of(column.marginal) for place, column in self._columns.items()}
        return Repair(self._identities, domains, self._real, fall_back=True)

    def scenarios(self, made: ScenarioSet) -> ScenarioSet:
        """The set, repaired as a whole, so that the equations' columns keep the table's means."""
        frame = self.rows(made.values, made.probabilities)
        return made if frame is made.values else ScenarioSet(frame, made.probabilities)

    def rows(self, frame: pd.DataFrame, probabilities: np.ndarray | None = None) -> pd.DataFrame:
        """Without `probabilities`, what becomes of a row does not depend on the others."""
        identities = self._identities
        if not identities.tied:
            return frame
        before = identities.matrix(frame, self._ignored)
        implied = identities.implied(frame)
        free = np.isnan(implied) | np.isnan(before)
        values = np.where(free, before, implied)
        if identities.system.violated(values).any() or identities.violated(values).any():
            values = self._repair.rows(values, free, probabilities)
        if not (changed := np.flatnonzero((np.abs(values - before) > 0).any(axis=0)).tolist()):
            return self._or_real(frame, values, implied)
        picked = [_picked(self._columns[j], values[:, j]) for j in changed]
        repaired = to_frame(*zip(*picked, strict=True)).set_axis(frame.index)
        order = np.arange(width := frame.shape[1])
        order[[frame.columns.get_loc(name) for name in repaired]] = width + np.arange(len(changed))
        frame = pd.concat([frame, repaired], axis=1).take(order, axis=1)
        return self._or_real(frame, values, implied)

    def _or_real(
        self, frame: pd.DataFrame, values: np.ndarray, implied: np.ndarray
    ) -> pd.DataFrame:
        """Replace each row that no repair has made valid by the nearest real one."""
        lost = self._identities.violated(values) | (np.abs(values - implied) > 0).any(axis=1)
        if not lost.any() or not (valid := ~self._identities.violated(self._real)).any():
            return frame
        nearest = np.flatnonzero(valid)[nearest_rows(self._real[valid], values[lost])]
        real, frame = self._table.frame.iloc[nearest], frame.copy()
        for name, cells in real.drop(columns=self._ignored).items():
            frame.loc[lost, name] = cells.array
        return frame


def _picked(column: Column, values: np.ndarray) -> tuple[Column, np.ndarray]:
    """The values as `to_frame` takes them. A derived whole number may be new to its column."""
    marginal = column.marginal
    if marginal.continuous:
        return column, values
    if marginal.kind != "integer":
        return column, np.searchsorted(marginal.scores, values)
    whole = values.astype(np.int64)
    if column.dtype == "O":
        levels = np.array([type(marginal.levels[-1])(v) for v in whole.tolist()], dtype=object)
    elif isinstance(column.dtype, np.dtype):
        levels = whole.astype(column.dtype)
    else:
        levels = pd.array(whole, dtype=column.dtype)
    return replace(column, marginal=replace(marginal, levels=levels)), np.arange(len(values))
