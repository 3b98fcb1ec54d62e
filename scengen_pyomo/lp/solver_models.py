"""Pyomo models that we write for a solver, so that the user's own are never rescaled."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, replace_expressions

from ..model.source import RowModel
from ..support.tolerances import SOLVER_FEASIBILITY
from .highs import LinearProgram, integer_bounds
from .scaling import Scaling

# These components are indexed by a number and the name of what they stand for.
_STAND_INS = ("named_rows", "named_columns")


def fill_model(model: Any, variables: Sequence[Any], program: LinearProgram) -> bool:
    """Write the program into a model that has its variables. False if an empty row cannot hold."""
    set_domains(variables, program.low, program.high, program.integer)

    def linear(indices: np.ndarray, numbers: np.ndarray) -> Any:
        used = [variables[j] for j in indices[numbers != 0].tolist()]
        return LinearExpression(linear_coefs=numbers[numbers != 0].tolist(), linear_vars=used)

    model.cost = pyo.Objective(
        expr=linear(np.arange(len(variables)), program.cost) + program.offset
    )
    model.named_rows, holds = pyo.Constraint(pyo.Any), True
    matrix, sides = program.matrix, zip(program.row_low, program.row_high, strict=True)
    for row, (low, high) in enumerate(sides):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        if not matrix.data[span].any():
            holds &= low <= SOLVER_FEASIBILITY and high >= -SOLVER_FEASIBILITY
        elif low > -math.inf or high < math.inf:
            body, key = (
                linear(matrix.indices[span], matrix.data[span]),
                (row, program.row_name(row).strip("'")),
            )
            model.named_rows[key] = (body, low) if low == high else (low, body, high)
    return holds


def set_domains(
    variables: Sequence[Any], low: np.ndarray, high: np.ndarray, integer: np.ndarray
) -> None:
    low, high = integer_bounds(low, high, integer)  # GLPK takes no others.
    for variable, least, most, is_integer in zip(
        variables, low.tolist(), high.tolist(), integer, strict=True
    ):
        if is_integer:
            variable.domain = pyo.Binary if least >= 0 and most <= 1 else pyo.Integers
        variable.bounds = least, most
        variable.set_value(min(max(0, least), most), skip_validation=True)  # It may go unused.


@contextmanager
def scaled_copy(built: RowModel, scaling: Scaling) -> Iterator[RowModel]:
    """A model that is not linear, with its variables and constraints in other units.

    On leaving, the values and duals that a solver left in the copy go back to `built`.
    """
    if not (scaling.variables or scaling.constraints):
        yield built
        return
    model, copy = built.model, pyo.ConcreteModel()
    copy.named_columns, copy.named_rows = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
    if "dual" in model.component_map(pyo.Suffix):
        copy.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    swaps, columns, rows = {}, [], []
    for index, variable in enumerate(model.component_data_objects(pyo.Var)):
        if variable.fixed:
            swaps[id(variable)] = variable.value
            continue
        unit = 1.0 if variable.is_integer() else scaling.variables.get(own_name(variable), 1.0)
        column = copy.named_columns[index, own_name(variable)]
        column.domain = variable.domain if variable.is_integer() else pyo.Reals
        column.bounds = [_over(side, unit) for side in variable.bounds]
        column.set_value(_over(variable.value, unit), skip_validation=True)
        swaps[id(variable)] = unit * column
        columns.append((variable, column, unit))
    for index, constraint in enumerate(model.component_data_objects(pyo.Constraint, active=True)):
        unit, key = (
            scaling.constraints.get(own_name(constraint), 1.0),
            (index, own_name(constraint)),
        )
        low, high = _over(constraint.lb, unit), _over(constraint.ub, unit)
        body = replace_expressions(constraint.body, swaps) / unit
        copy.named_rows[key] = (body, high) if constraint.equality else (low, body, high)
        rows.append((constraint, copy.named_rows[key], unit))
    objective = replace_expressions(built.objective.expr, swaps)
    copy.cost = pyo.Objective(expr=objective, sense=built.objective.sense)
    yield RowModel(copy, copy.cost, [])
    for variable, column, unit in columns:
        variable.set_value(_over(column.value, 1 / unit), skip_validation=True)
    for constraint, row, unit in rows:
        if row in getattr(copy, "dual", ()):
            model.dual[constraint] = copy.dual[row] / unit


def _over(value: float | None, unit: float) -> float | None:
    return None if value is None else value / unit


def own_name(part: Any) -> str:
    """A component's name in the user's model, and so without its scenario's block."""
    if part.parent_component().name in _STAND_INS:
        return part.index()[1]
    return re.sub(r"^(scen\d+\.)+", "", part.name)
