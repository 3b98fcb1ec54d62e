"""Making new rows keep the data's exact linear rules."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..data.columns import Column, encode, to_frame
from ..data.equations import Rule, as_numbers, find_rules, numeric_part, rules_of
from ..data.table import Table
from ..scenarios import ScenarioSet
from ..support.runtime import one_blas_thread
from .balancing import Balancer, Equations

_LARGEST_EXACT_WHOLE = 2**53


class TableRepair:
    """A table's exact rules, for any group of its rows. Columns in `ignored` take no part."""

    def __init__(self, table: Table, ignored: Collection[Hashable] = ()) -> None:
        frame = table.frame
        if ignored:
            frame = frame.loc[:, [name not in ignored for name in frame.columns]]
        self._rules = _exact(find_rules(frame) if ignored else rules_of(table))
        self._skipping: list[Rule] = []
        if table.has_missing:  # A total may be that of the parts that are there.
            numbers = numeric_part(frame)
            holes = numbers.columns[numbers.isna().any()]
            zeros = np.nan_to_num(as_numbers(numbers[holes]), nan=0.0).T
            filled = numbers.copy()
            for name, values in zip(holes, zeros, strict=True):
                filled[name] = values.astype(_precision(numbers[name].dtype))
            self._skipping = _exact(find_rules(filled)) if len(holes) else []

    def for_part(self, part: Table) -> RowRepair:
        """For rows of the table, less the columns that they lack."""
        present = set(part.frame.columns) if self._rules or self._skipping else set()
        rules = [rule for rule in self._rules if present.issuperset(rule.names)]
        for rule in self._skipping:
            there = np.array([name in present for name in rule.names])
            if there.any():
                names = tuple(name for name in rule.names if name in present)
                rules.append(replace(rule, names=names, factors=rule.factors[there]))
        return RowRepair(part, rules)


class RowRepair:
    """Mends rows that were made from `table`. What already keeps the rules is left as it is."""

    def __init__(self, table: Table, rules: Sequence[Rule]) -> None:
        self._columns: list[Column] = []
        self._groups: list[tuple[np.ndarray, Balancer]] = []
        if not rules:
            return
        self._names = list(dict.fromkeys(name for rule in rules for name in rule.names))
        frame = table.frame[self._names]
        # Numbers that the caller calls labels stay among those that occur.
        kinds = {
            n: k if k in ("continuous", "integer") else "ordered" for n, k in table.kinds.items()
        }
        self._columns = encode(replace(table, frame=frame, kinds=kinds))
        values, place = as_numbers(frame), {name: at for at, name in enumerate(self._names)}
        factors = np.zeros((len(rules), len(place)))
        for row, rule in zip(factors, rules, strict=True):
            row[[place[name] for name in rule.names]] = rule.factors
        constants, slacks = np.array([(rule.constant, rule.slack) for rule in rules]).T
        count, group = connected_components(np.abs(factors.T) @ np.abs(factors) > 0)
        for columns in (np.flatnonzero(group == index) for index in range(count)):
            rows = factors[:, columns].any(axis=1)
            equations = Equations(factors[rows][:, columns], constants[rows], slacks[rows])
            own = values[:, columns]
            # Rows that were filled in, to join another pattern of missing cells, break the rules.
            real = own[equations.hold(own)]
            if len(real) and np.abs(own).max() < _LARGEST_EXACT_WHOLE / 2:
                margins = [self._columns[j].margin for j in columns]
                with one_blas_thread():
                    self._groups.append((columns, Balancer(equations, margins, real)))

    def scenarios(self, made: ScenarioSet) -> ScenarioSet:
        """The set, mended as a whole so that it has the table's means."""
        frame = self.rows(made.values, made.probabilities)
        return made if frame is made.values else ScenarioSet(frame, made.probabilities)

    def rows(self, frame: pd.DataFrame, shares: np.ndarray | None = None) -> pd.DataFrame:
        """Without `shares`, what becomes of a row does not depend on the others."""
        if not self._groups:
            return frame
        values, changed = as_numbers(frame[self._names]).copy(), []
        for columns, balancer in self._groups:
            broken = ~balancer.equations.hold(values[:, columns])
            if broken.any():
                cells = np.ix_(broken | (shares is not None), columns)
                with one_blas_thread():
                    values[cells] = balancer.balanced(values[cells], shares)
                changed += columns.tolist()
        if not changed:
            return frame
        columns, picks = zip(
            *(_picked(self._columns[j], values[:, j]) for j in changed), strict=True
        )
        mended = to_frame(columns, picks).set_axis(frame.index)
        return pd.concat([frame.drop(columns=mended.columns), mended], axis=1)[frame.columns]


def _exact(rules: Sequence[Rule]) -> list[Rule]:
    return [rule for rule in rules if rule.exact]


def _precision(dtype: Any) -> type:
    return np.float32 if str(dtype).lower() == "float32" else np.float64


def _picked(column: Column, values: np.ndarray) -> tuple[Column, np.ndarray]:
    """The values as `to_frame` takes them. A derived whole number may be new to its column."""
    margin = column.margin
    if margin.continuous:
        return column, values
    if margin.kind != "integer":
        return column, np.searchsorted(margin.scores, values)
    whole = values.astype(np.int64)
    if column.dtype == "O":
        levels = np.array([type(margin.levels[-1])(v) for v in whole.tolist()], dtype=object)
    elif isinstance(column.dtype, np.dtype):
        levels = whole.astype(column.dtype)
    else:
        levels = pd.array(whole, dtype=column.dtype)
    return replace(column, margin=replace(margin, levels=levels)), np.arange(len(values))
