"""A linear Pyomo model as a sparsity pattern and one flat vector of numbers.

    minimise  cost . z + offset   with  row_low <= A z <= row_high,  low <= z <= high

The first-stage variables come first in z. The vector is cost, low, high, row_low, row_high,
A's entries by row, and the offset.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from .components import PLAIN, kinds, refuse_foreign
from .source import RowModel


class NotLinear(Exception):
    """The model needs its Pyomo solver."""


class Pattern(NamedTuple):
    first: int
    integer: np.ndarray
    row_starts: np.ndarray
    columns: np.ndarray

    def key(self) -> tuple[bytes, ...]:
        return self.integer.tobytes(), self.row_starts.tobytes(), self.columns.tobytes()

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of cost, low, high, row_low, row_high, A's entries and the offset."""
        n, m = len(self.integer), len(self.row_starts) - 1
        ends = [0, n, 2 * n, 3 * n, 3 * n + m, 3 * n + 2 * m, -1, None]
        return [vector[..., start:end] for start, end in pairwise(ends)]


class Names(NamedTuple):
    variables: list[str]
    constraints: list[str]


@dataclass(frozen=True, eq=False)
class StandardForm:
    """One model. Its entries are numbers, or expressions of the row where it was traced."""

    pattern: Pattern
    entries: list[Any]
    variables: list[Any]
    constraints: list[Any]
    model: Any  # Components refer to their model weakly, and lose their names without it.

    def names(self) -> Names:
        return Names([v.name for v in self.variables], [c.name for c in self.constraints])


@dataclass(frozen=True, eq=False)
class ScenarioBatch:
    """Rows whose models share a pattern. Only the entries that vary are stored by row."""

    pattern: Pattern
    rows: np.ndarray
    base: np.ndarray
    varying: np.ndarray
    table: np.ndarray
    names: Names

    def vector(self, member: int) -> np.ndarray:
        vector = self.base.copy()
        vector[self.varying] = self.table[member]
        return vector

    def members(self, chosen: Any) -> ScenarioBatch:
        return replace(self, rows=self.rows[chosen], table=self.table[chosen])

    def entries(self, places: np.ndarray) -> np.ndarray:
        """Members by places in the vector."""
        block = np.tile(self.base[places], (len(self.rows), 1))
        varies = np.isin(places, self.varying)
        block[:, varies] = self.table[:, np.searchsorted(self.varying, places[varies])]
        return block

    def relaxed(self) -> ScenarioBatch:
        return replace(
            self, pattern=self.pattern._replace(integer=np.zeros_like(self.pattern.integer))
        )

    def priced(self, prices: np.ndarray) -> ScenarioBatch:
        """These models with no stages, and each member's prices added to its first-stage costs."""
        first = np.arange(self.pattern.first)
        varying = np.union1d(first, self.varying)
        table = self.entries(varying)
        table[:, first] += prices
        return replace(self, pattern=self.pattern._replace(first=0), varying=varying, table=table)


def batch_of(
    pattern: Pattern, names: Names, rows: Sequence[int], vectors: Sequence[np.ndarray]
) -> ScenarioBatch:
    stacked = np.array(vectors)
    varying = np.flatnonzero((stacked != stacked[0]).any(axis=0))
    table = np.ascontiguousarray(stacked[:, varying])
    return ScenarioBatch(pattern, np.array(rows), stacked[0].copy(), varying, table, names)


def extract(built: RowModel, *, symbolic: bool = False) -> StandardForm:
    if not kinds(built.model).keys() <= PLAIN:
        raise NotLinear
    variables = list(built.first)
    place = {id(variable): index for index, variable in enumerate(variables)}
    # A first-stage variable that the model fixes stays a column, with equal bounds.
    fixed = {id(variable): variable.value for variable in variables if variable.fixed}
    for variable in variables:
        variable.unfix()

    def terms(expression: Any) -> tuple[list[int], Sequence[Any], Any]:
        linear = generate_standard_repn(expression, compute_values=not symbolic, quadratic=False)
        if linear.nonlinear_expr is not None:
            raise NotLinear
        for variable in linear.linear_vars:
            if id(variable) not in place:
                place[id(variable)] = len(variables)
                variables.append(variable)
        return [place[id(v)] for v in linear.linear_vars], linear.linear_coefs, linear.constant

    constraints = list(built.model.component_data_objects(pyo.Constraint, active=True))
    row_starts, columns, row_low, row_high = [0], [], [], []
    matrix: list[Any] = []
    for constraint in constraints:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=not symbolic)
        used, coefficients, constant = terms(body)
        columns += used
        matrix += coefficients
        row_starts.append(len(columns))
        row_low.append(-math.inf if low is None else low - constant)
        row_high.append(math.inf if high is None else high - constant)
    used, coefficients, offset = terms(built.objective.expr)
    cost: list[Any] = [0.0] * len(variables)
    for column, coefficient in zip(used, coefficients, strict=True):
        cost[column] = built.sign * coefficient
    lows, highs, integer = [], [], []
    for variable in variables:
        low, high = (variable.lower, variable.upper) if symbolic else variable.bounds
        lows.append(fixed.get(id(variable), -math.inf if low is None else low))
        highs.append(fixed.get(id(variable), math.inf if high is None else high))
        integer.append(variable.is_integer())
    refuse_foreign(built.model, variables)
    pattern = Pattern(
        len(built.first),
        np.array(integer),
        np.array(row_starts, dtype=np.int32),
        np.array(columns, dtype=np.int32),
    )
    entries = [*cost, *lows, *highs, *row_low, *row_high, *matrix, built.sign * offset]
    return StandardForm(pattern, entries, variables, constraints, built.model)
