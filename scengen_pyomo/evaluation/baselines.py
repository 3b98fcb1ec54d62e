"""What a scenario set is measured against: the optimum, the mean-value decision and foresight."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ..algorithms.ef import Optimum, optimum
from ..data.table import Table, distinct_rows
from ..generators.copula.methods import Copula
from ..generators.method import Request
from ..program.diagnosis import no_solution
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import CompiledProblem
from ..support.errors import ScengenError

# In the rough seconds of `WorkEstimate`.
_AFFORDABLE_SECONDS = 60.0


def affordable(model: CompiledProblem, rows: int) -> bool:
    return model.work.to_optimise(rows) <= _AFFORDABLE_SECONDS


def exact_optimum(model: CompiledProblem, table: Table) -> Optimum | None:
    """The extensive form of all rows, or None if that would take too long."""
    evaluator, shares = _merged(model, table)
    if not affordable(model, len(shares)):
        return None
    found = optimum(evaluator, shares)
    if math.isinf(found.cost):
        raise no_solution("infeasible" if found.cost > 0 else "unbounded")
    return None if found.decision is None else found


def foresight_cost(model: CompiledProblem, table: Table) -> float:
    """The mean of each row's own optimum (wait and see), or NaN if that would take too long."""
    evaluator, shares = _merged(model, table)
    each = model.work.per_pair * (30 if model.work.linear else 1) + model.new_row_seconds(0)
    if len(shares) * each > _AFFORDABLE_SECONDS:
        return math.nan
    return float(
        shares @ evaluator.bounds(np.zeros((len(shares), len(model.first_stage.names))))[0]
    )


def mean_value_decision(model: CompiledProblem, table: Table) -> np.ndarray | None:
    """The optimum for the row of means, or of the nearest valid values if the model needs those."""
    rng = np.random.default_rng(0)
    valid = Copula()._maker(Request(table, 1), rng)(1, rng).values
    means = valid.copy()
    for name, cells in table.frame.items():
        if cells.dtype.kind in "biuf" and not cells.hasnans and table.kinds.get(name) != "label":
            means[name] = table.weights @ cells.to_numpy(dtype=float)
    for row in (means, valid):
        if (decision := _own_optimum(model, row)) is not None:
            return decision
    return None


def _own_optimum(model: CompiledProblem, row: pd.DataFrame) -> np.ndarray | None:
    try:
        return optimum(
            RecourseEvaluator(CompiledProblem(model.problem, row, model.scaling), row), np.ones(1)
        ).decision
    except ScengenError:  # A row that never occurred may be one that the model cannot take.
        return None


def _merged(model: CompiledProblem, table: Table) -> tuple[RecourseEvaluator, np.ndarray]:
    firsts, group = distinct_rows(table.frame)
    return RecourseEvaluator(model, table.frame.iloc[firsts]), np.bincount(group, table.weights)
