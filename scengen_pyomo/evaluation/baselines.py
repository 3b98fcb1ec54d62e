"""What scenarios are measured against: the optimum, the mean-value problem, perfect information."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np
import pandas as pd

from ..algorithms.ef import Optimum, optimum
from ..data.table import Table
from ..lp.result import Status
from ..model.risk import RiskMeasure, risk_values
from ..program.diagnosis import no_solution
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..support.errors import ScengenError

Answer = TypeVar("Answer")

_AFFORDABLE_SECONDS = 60.0  # In the rough seconds of `WorkEstimate`.
_EVALUATIONS_A_SOLVE = 30  # A row on arrays takes this much longer when its first stage is free.


def affordable(program: StochasticProgram, rows: int) -> bool:
    return program.work.to_optimise(rows) <= _AFFORDABLE_SECONDS


def exact_optimum(program: StochasticProgram) -> Optimum | None:
    """The extensive form of all rows, or None if that would take too long."""
    merged = program.distinct[0]
    if not affordable(merged, len(merged)):
        return None
    found = optimum(merged)
    if math.isinf(found.cost):
        raise no_solution(Status.INFEASIBLE if found.cost > 0 else Status.UNBOUNDED)
    return None if found.decision is None else found


def wait_and_see_cost(program: StochasticProgram, risk: RiskMeasure | None = None) -> float:
    """The mean, or the risk, of each row's own optimum. NaN if that would take too long."""
    merged, work = program.distinct[0], program.work
    each = work.per_pair * (_EVALUATIONS_A_SOLVE if work.on_arrays else 1)
    if len(merged) * (each + program.new_row_seconds(0)) > _AFFORDABLE_SECONDS:
        return math.nan
    no_multipliers = np.zeros((len(merged), len(program.first_stage.names)))
    optima = RecourseEvaluator(merged).lower_bounds(no_multipliers)[0]
    return float(risk_values(optima[:, None], merged.probabilities, risk)[0])


def mean_value_decision(program: StochasticProgram, table: Table) -> dict[str, float] | None:
    """The optimum of the mean-value problem of this table."""

    def solve(row: pd.DataFrame) -> dict[str, float] | None:
        decision = optimum(program.on(row)).decision
        return None if decision is None else program.first_stage.to_dict(decision)

    return on_mean_values(solve, table)


def on_mean_values(solve: Callable[[pd.DataFrame], Answer | None], table: Table) -> Answer | None:
    """The answer for the row of means, which has the likeliest of a column's labels.

    A model may refuse a row that never occurred, or be infeasible in it. Then each mean gives way
    to the nearest value in its column, and last the whole row to the nearest real one.
    """
    frame, weights = table.frame, table.weights
    means, nearest, distances = {}, {}, np.zeros(len(table))
    for name, cells in frame.items():
        codes = pd.factorize(cells, use_na_sentinel=False)[0]
        means[name] = nearest[name] = cells.array[[np.argmax(np.bincount(codes, weights)[codes])]]
        numeric = cells.dtype.kind in "biuf" and table.kinds.get(name) != "label"
        if numeric and codes.any() and not cells.hasnans:
            mean = weights @ (values := cells.to_numpy(dtype=float))
            squares = (values - mean) ** 2
            means[name], nearest[name] = [mean], cells.array[[np.argmin(squares)]]
            distances += squares / (weights @ squares or 1)
    for row in (pd.DataFrame(means), pd.DataFrame(nearest), frame.iloc[[np.argmin(distances)]]):
        with suppress(ScengenError):
            if (answer := solve(row)) is not None:
                return answer
    return None
