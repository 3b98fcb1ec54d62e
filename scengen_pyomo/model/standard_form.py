"""A linear Pyomo model as a sparsity pattern and one flat vector of numbers.

    minimise  cost . z + offset   with  row_low <= A z <= row_high,  low <= z <= high

The first-stage variables come first in z. The vector is cost, low, high, row_low, row_high,
A's entries by row, and the offset.
"""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import differentiate

from .components import PLAIN, kinds, refuse_foreign
from .source import RowModel, has_crossed_bounds, limits
from .walkers import generate_standard_repn, identify_variables


class NotLinear(Exception):
    """The model needs its Pyomo solver."""


class Parts(NamedTuple):
    """Views of a vector. `matrix` holds A's entries, and `offset` has one entry."""

    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    row_low: np.ndarray
    row_high: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray


class Pattern(NamedTuple):
    """How many variables are of the first stage, which are integer, and A's entries by row."""

    first: int
    integer: np.ndarray
    row_starts: np.ndarray
    columns: np.ndarray

    def key(self) -> tuple[bytes, ...]:
        return self.integer.tobytes(), self.row_starts.tobytes(), self.columns.tobytes()

    def split(self, vector: np.ndarray) -> Parts:
        """The parts of a vector, or of an array whose last axis is one."""
        n, m = len(self.integer), len(self.row_starts) - 1
        ends = [0, n, 2 * n, 3 * n, 3 * n + m, 3 * n + 2 * m, -1, None]
        return Parts(*(vector[..., start:end] for start, end in pairwise(ends)))

    @property
    def length(self) -> int:
        """Of a vector."""
        return 3 * len(self.integer) + 2 * (len(self.row_starts) - 1) + len(self.columns) + 1

    @property
    def rows(self) -> np.ndarray:
        """The constraint of each entry of A."""
        return np.repeat(np.arange(len(self.row_starts) - 1), np.diff(self.row_starts))

    @property
    def recourse(self) -> np.ndarray:
        """Marks the constraints that hold a second-stage variable."""
        seen = np.concatenate([[0], np.cumsum(self.columns >= self.first)])
        return np.diff(seen[self.row_starts]) > 0

    @property
    def has_integer_recourse(self) -> bool:
        return bool(self.integer[self.first :].any())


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
    """Rows whose models share a pattern. Only the entries that vary are stored by row.

    Attributes:
        rows: Each member's position in the table of rows.
        base: The vector, as far as the members share it.
        varying: The places in it that differ, in ascending order.
        table: Members by those places.
    """

    pattern: Pattern
    rows: np.ndarray
    base: np.ndarray
    varying: np.ndarray
    table: np.ndarray
    names: Names

    @property
    def places(self) -> Parts:
        """Where in the vector each number of the model is."""
        return self.pattern.split(np.arange(len(self.base)))

    def vector(self, member: int) -> np.ndarray:
        vector = self.base.copy()
        vector[self.varying] = self.table[member]
        return vector

    def describe(self, place: int) -> str:
        """A number of the model, in words."""
        at, (variables, constraints) = self.places, self.names
        if place < at.low[0]:
            return f"the objective's coefficient of {variables[place]!r}"
        if place <= at.high[-1]:
            return f"a bound of the variable {variables[place % len(variables)]!r}"
        if place == at.offset[0]:
            return "the objective's constant"
        if place <= at.row_high[-1]:
            row = (place - at.row_low[0]) % len(constraints)
            return f"the constant side of the constraint {constraints[row]!r}"
        entry = place - at.matrix[0]
        return (
            f"the coefficient of {variables[self.pattern.columns[entry]]!r} in the constraint "
            f"{constraints[self.pattern.rows[entry]]!r}"
        )

    def members(self, chosen: Any) -> ScenarioBatch:
        return replace(self, rows=self.rows[chosen], table=self.table[chosen])

    def entries(self, places: np.ndarray) -> np.ndarray:
        """Members by places in the vector."""
        block = np.tile(self.base[places], (len(self.rows), 1))
        varies = np.isin(places, self.varying)
        block[:, varies] = self.table[:, np.searchsorted(self.varying, places[varies])]
        return block

    def uses(self, variables: np.ndarray) -> np.ndarray:
        """Members by these variables: whether it has a cost or a coefficient other than 0.

        A row that fixes a variable, or never uses it, has none in a pattern shared with others.
        """
        at, entries = self.places, np.flatnonzero(np.isin(self.pattern.columns, variables))
        used = np.zeros((len(at.cost), len(self.rows)), dtype=bool)
        used[variables] = self.entries(at.cost[variables]).T != 0
        np.logical_or.at(
            used, self.pattern.columns[entries], self.entries(at.matrix[entries]).T != 0
        )
        return used[variables].T

    def relaxed(self) -> ScenarioBatch:
        return replace(
            self, pattern=self.pattern._replace(integer=np.zeros_like(self.pattern.integer))
        )

    def with_entries(self, places: np.ndarray, values: np.ndarray) -> ScenarioBatch:
        """With other numbers at these places. `values` is members by places."""
        varying = np.union1d(places, self.varying)
        table = self.entries(varying)
        table[:, np.searchsorted(varying, places)] = values
        return replace(self, varying=varying, table=table)

    def without_stages(self) -> ScenarioBatch:
        """Each member as a model by itself, which also chooses the first stage."""
        return replace(self, pattern=self.pattern._replace(first=0))


def take_rows(batches: Sequence[ScenarioBatch], rows: np.ndarray) -> list[ScenarioBatch]:
    """The batches of a table made of these rows, which may repeat."""
    batch_of_row, member = locate_rows(batches)
    taken = []
    for index, batch in enumerate(batches):
        if len(places := np.flatnonzero(batch_of_row[rows] == index)):
            taken.append(replace(batch.members(member[rows[places]]), rows=places))
    return taken


def locate_rows(batches: Sequence[ScenarioBatch]) -> tuple[np.ndarray, np.ndarray]:
    """For each row, its batch and its place there."""
    batch_of_row, member = np.empty((2, sum(len(batch.rows) for batch in batches)), dtype=np.int64)
    for index, batch in enumerate(batches):
        batch_of_row[batch.rows], member[batch.rows] = index, np.arange(len(batch.rows))
    return batch_of_row, member


def batch_of(
    pattern: Pattern, names: Names, rows: Sequence[int], vectors: Sequence[np.ndarray]
) -> ScenarioBatch:
    """The batch whose members have these vectors."""
    stacked = np.array(vectors)
    varying = np.flatnonzero((stacked != stacked[0]).any(axis=0))
    table = np.ascontiguousarray(stacked[:, varying])
    return ScenarioBatch(pattern, np.array(rows), stacked[0].copy(), varying, table, names)


def extract(built: RowModel, *, symbolic: bool = False, linearised: bool = False) -> StandardForm:
    """Read a model's standard form, or raise `NotLinear`.

    `linearised` puts slopes in the place of terms that are not linear. That serves to find units.
    """
    if not kinds(built.model).keys() <= PLAIN:
        raise NotLinear
    # A first-stage variable that the model fixes stays a column, with equal bounds.
    fixed = [(variable, variable.value) for variable in built.first if variable.fixed]
    for variable, _ in fixed:
        variable.unfix()
    try:
        values = {id(variable): value for variable, value in fixed}
        return _standard_form(built, values, symbolic, linearised)
    finally:
        for variable, value in fixed:
            variable.fix(value, skip_validation=True)


def _standard_form(
    built: RowModel, fixed: dict[int, float], symbolic: bool, linearised: bool
) -> StandardForm:
    variables = list(built.first)
    place = {id(variable): index for index, variable in enumerate(variables)}

    def terms(expression: Any) -> tuple[list[int], Sequence[Any], Any]:
        linear = generate_standard_repn(
            expression, compute_values=not symbolic, quadratic=linearised
        )
        used, coefficients = list(linear.linear_vars), list(linear.linear_coefs)
        for pair, coefficient in zip(linear.quadratic_vars, linear.quadratic_coefs, strict=True):
            used += pair
            coefficients += [coefficient, coefficient]
        if linear.nonlinear_expr is not None:
            if not linearised:
                raise NotLinear
            curved = list(linear.nonlinear_vars)
            used, coefficients = (
                [*used, *curved],
                [*coefficients, *_slopes(linear.nonlinear_expr, curved)],
            )
        for variable in used:
            if id(variable) not in place:
                place[id(variable)] = len(variables)
                variables.append(variable)
        return [place[id(v)] for v in used], coefficients, linear.constant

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
    if not symbolic:
        variables += _crossed_without_effect(built, constraints, place)
    cost: list[Any] = [0.0] * len(variables)
    for column, coefficient in zip(used, coefficients, strict=True):
        # A linearised variable may have a slope beside its cost. The smaller must not be drowned.
        if not (linearised and cost[column]) or 0 < abs(coefficient) < abs(cost[column]):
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


def _crossed_without_effect(
    built: RowModel, constraints: list[Any], with_effect: Container[int]
) -> list[Any]:
    """Variables whose crossed bounds make a row infeasible, though their coefficients are 0."""
    others = (v for v in built.model.component_data_objects(pyo.Var) if id(v) not in with_effect)
    crossed = list(filter(has_crossed_bounds, others))
    if not crossed:
        return []
    mentioned = {
        id(variable)
        for part in (built.objective, *constraints)
        for variable in identify_variables(part.expr)
    }
    return [variable for variable in crossed if id(variable) in mentioned]


def _slopes(expression: Any, variables: list[Any]) -> list[float]:
    """Its derivatives where each variable is as near to 1 as its bounds allow."""
    for variable in variables:
        low, high = limits(variable)
        variable.set_value(min(max(1, low), high), skip_validation=True)
    try:
        return differentiate(expression, wrt_list=variables)
    except Exception:  # Not every function has a slope there.
        return [0.0] * len(variables)
