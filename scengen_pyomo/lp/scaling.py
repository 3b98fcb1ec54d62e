"""Row and column scaling of compiled arrays, so that absolute tolerances suit every model.

No Pyomo model is touched. Most arrays are left as they are, and all factors are powers of two, so
scaling loses no digit. Sizes are counted in bits: a number's size is log2 of its magnitude.

An entry that differs by row counts at the size nearest to 1 that it takes. One odd row therefore
never sets the units of the others, and data that span too wide a range stay in the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.standard_form import ScenarioBatch
from ..support.tolerances import CANCELLATION_TOLERANCE

# Sizes outside the tolerable range call for scaling, which then aims at the comfortable one.
_TOLERABLE = (-13, 20)
_COMFORTABLE = (-3, 7)
# The smallest cost must stand clear of the dual tolerance, and the largest keep its digits.
_SMALLEST_COST = (-7, 10)
_LARGEST_COST = 22
# What a bit outside the comfortable range weighs, and what changing a unit by a bit does.
_TOO_SMALL = 2.0
_TOO_LARGE_COEFFICIENT = 1.0
_TOO_LARGE_COST_OR_SIDE = 0.25
_CHANGE = 0.01
# With more entries than this, all members of an indexed component share one unit.
_MOST_ENTRIES = 30_000
# The units are numbered: one that is always 1, the objective's, the variables', the constraints'.
_NO_UNIT, _OBJECTIVE, _FIRST_VARIABLE = range(3)


@dataclass(frozen=True, eq=False)
class Scaling:
    """The user's objective, variable or constraint is the scaled one times its unit here."""

    objective: float = 1.0
    variables: Mapping[str, float] = field(default_factory=dict)
    constraints: Mapping[str, float] = field(default_factory=dict)

    @property
    def is_identity(self) -> bool:
        return self.objective == 1 and not self.variables and not self.constraints

    def variable_units(self, names: Sequence[str]) -> np.ndarray:
        return _looked_up(self.variables, names)

    def constraint_units(self, names: Sequence[str]) -> np.ndarray:
        return _looked_up(self.constraints, names)

    def applied(self, batch: ScenarioBatch) -> ScenarioBatch:
        if self.is_identity:
            return batch
        column = self.variable_units(batch.names.variables)
        row, pattern = self.constraint_units(batch.names.constraints), batch.pattern
        matrix = column[pattern.columns] / row[pattern.rows]
        bounds = [1 / column, 1 / column, 1 / row, 1 / row]
        factors = np.concatenate([column / self.objective, *bounds, matrix, [1 / self.objective]])
        return replace(batch, base=batch.base * factors, table=batch.table * factors[batch.varying])


def _looked_up(units: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
    return np.array([units.get(name, 1.0) for name in names]) if units else np.ones(len(names))


class _Entries(NamedTuple):
    """Numbers of a model. Scaling multiplies each by the unit `times` and divides it by `over`.

    `weight` says how much it matters that the number is not too large. That is 0 for a bound, a
    big M and a huge side of an inequality, since these may stand for infinity.
    """

    times: np.ndarray
    over: np.ndarray
    size: np.ndarray
    weight: np.ndarray

    @property
    def need_balancing(self) -> bool:
        extreme = (self.size < _TOLERABLE[0]) | (self.weight > 0) & (self.size > _TOLERABLE[1])
        return bool((extreme & (self.over != _OBJECTIVE)).any())

    def objective_shift(self, shifts: np.ndarray | None = None) -> int:
        """log2 of the objective's unit, given that of the others. The smallest cost decides."""
        costs = self.over == _OBJECTIVE
        sizes = self.size[costs] + (0 if shifts is None else shifts[self.times[costs]])
        low, high = (sizes.min(), sizes.max()) if len(sizes) else (0, 0)
        if low < _SMALLEST_COST[0]:
            return round(np.clip(high - _LARGEST_COST, low, low - _SMALLEST_COST[0]))
        return round(low) if low > _SMALLEST_COST[1] or (low > 0 and high > _LARGEST_COST) else 0


def find_scaling(batches: Sequence[ScenarioBatch]) -> Scaling:
    """Units by name, so that they also fit other rows of the same model."""
    each = [_entries(batch) for batch in batches]
    if not any(entries.need_balancing or entries.objective_shift() for entries in each):
        return Scaling()
    by_component = len(each[0].size) > _MOST_ENTRIES
    variables = _numbered([b.names.variables for b in batches], _FIRST_VARIABLE, by_component)
    after = max(variables.values()) + 1
    constraints = _numbered([b.names.constraints for b in batches], after, by_component)
    fixed = np.arange(max(constraints.values(), default=after) + 1) == _NO_UNIT
    for index, (batch, entries) in enumerate(zip(batches, each, strict=True)):
        columns = np.array([variables[name] for name in batch.names.variables])
        rows = [constraints[name] for name in batch.names.constraints]
        units = np.array([_NO_UNIT, _OBJECTIVE, *columns, *rows])
        each[index] = entries._replace(times=units[entries.times], over=units[entries.over])
        fixed[columns[batch.pattern.integer]] = True
    entries, shifts = _merged(each), np.zeros(len(fixed))
    if entries.need_balancing:
        whole_bits = np.array(entries._replace(size=entries.size.round()), dtype=float)
        shifts = _balanced(whole_bits.tobytes(), fixed.tobytes())

    def named(numbers: Mapping[str, int]) -> dict[str, float]:
        return {name: 2.0 ** shifts[unit] for name, unit in numbers.items() if shifts[unit]}

    return Scaling(2.0 ** entries.objective_shift(shifts), named(variables), named(constraints))


def _entries(batch: ScenarioBatch) -> _Entries:
    """The batch's finite numbers other than 0, with its own numbering of the units."""
    pattern = batch.pattern
    smallest = largest = _magnitudes(batch.base)
    if len(batch.varying):
        smallest, table = smallest.copy(), _magnitudes(batch.table)
        smallest[batch.varying] = np.fmin.reduce(table, axis=0)
        largest[batch.varying] = np.fmax.reduce(table, axis=0)
    size = pattern.split(np.log2(np.clip(1.0, smallest, largest)))
    size.low[pattern.integer] = size.high[pattern.integer] = np.nan
    first = pattern.split(batch.vector(0))
    equality = first.row_low == first.row_high
    column = _FIRST_VARIABLE + np.arange(len(size.cost))
    row = _FIRST_VARIABLE + len(column) + np.arange(len(equality))
    not_big_m = equality[pattern.rows] | ~pattern.integer[pattern.columns]
    kinds = [
        (column, _OBJECTIVE, size.cost, _TOO_LARGE_COST_OR_SIDE),
        (
            column[pattern.columns],
            row[pattern.rows],
            size.matrix,
            _TOO_LARGE_COEFFICIENT * not_big_m,
        ),
        (_NO_UNIT, column, size.low, 0.0),
        (_NO_UNIT, column, size.high, 0.0),
    ]
    for side in (size.row_low, size.row_high):
        weight = _TOO_LARGE_COST_OR_SIDE * (equality | (side < _TOLERABLE[1]))
        kinds.append((_NO_UNIT, row, side, weight))
    table, start = np.empty((4, len(batch.base) - 1)), 0
    for kind in kinds:
        for line, values in zip(table, kind, strict=True):
            line[start : start + len(kind[2])] = values
        start += len(kind[2])
    times, over, sizes, weights = table[:, ~np.isnan(table[2])]
    return _Entries(times.astype(np.int64), over.astype(np.int64), sizes, weights)


def _magnitudes(numbers: np.ndarray) -> np.ndarray:
    """NaN for infinity, for 0, and for what is left of a difference that should be 0."""
    sizes = np.abs(numbers)
    sizes[(sizes <= CANCELLATION_TOLERANCE) | (sizes == np.inf)] = np.nan
    return sizes


def _numbered(lists: Sequence[Sequence[str]], start: int, by_component: bool) -> dict[str, int]:
    names = list(dict.fromkeys(name for names in lists for name in names))
    keys = [name.partition("[")[0] + name.rpartition("]")[2] for name in names if by_component]
    numbers = pd.factorize(np.array(keys, dtype=object))[0] if keys else np.arange(len(names))
    return dict(zip(names, (start + numbers).tolist(), strict=True))


def _merged(each: Sequence[_Entries]) -> _Entries:
    """One entry for each pair of units, at the size nearest to 1."""
    times, over, size, weight = map(np.concatenate, zip(*each, strict=True))
    order = np.lexsort((times, over))
    starts = np.flatnonzero(np.diff(times[order], prepend=-1) | np.diff(over[order], prepend=-1))
    low, high = (extreme.reduceat(size[order], starts) for extreme in (np.minimum, np.maximum))
    weights = np.maximum.reduceat(weight[order], starts)
    return _Entries(times[order[starts]], over[order[starts]], np.clip(0, low, high), weights)


@lru_cache(maxsize=64)
def _balanced(entries: bytes, fixed: bytes) -> np.ndarray:
    """log2 of the units that leave the fewest bits outside the comfortable range, by an LP.

    The arrays come as bytes, since the many small solves of one model ask the same question.
    """
    from scipy import optimize, sparse

    times, over, size, weight = np.frombuffer(entries).reshape(4, -1)
    is_fixed, lines = np.frombuffer(fixed, dtype=bool), np.arange(len(size))
    count, ones = len(is_fixed), np.ones(len(size))
    # In the new units an entry has size + shift @ (log2 of the units) bits.
    shift = sparse.csr_array((ones, (lines, times.astype(int))), (len(size), count))
    shift -= sparse.csr_array((ones, (lines, over.astype(int))), (len(size), count))
    shift, outside = sparse.hstack([shift, -shift]), -sparse.eye_array(len(size))
    most = np.append(np.tile(np.where(is_fixed, 0, np.inf), 2), np.full(2 * len(size), np.inf))
    found = optimize.linprog(
        np.concatenate([np.full(2 * count, _CHANGE), _TOO_SMALL * ones, weight]),
        sparse.block_array([[-shift, outside, None], [shift, None, outside]]),
        np.concatenate([size - _COMFORTABLE[0], _COMFORTABLE[1] - size]),
        bounds=np.column_stack([np.zeros(len(most)), most]),
    )
    return (
        np.rint(found.x[:count] - found.x[count : 2 * count]) if found.success else np.zeros(count)
    )
