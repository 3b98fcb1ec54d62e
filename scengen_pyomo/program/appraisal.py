"""One decision in every row: its costs, what was asked to be reported, and what it breaks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import distinct_rows, plain_rows, telling_rows
from ..model.source import build
from ..support.parallel import own_share, wait_for_root
from .optima import Columns, traced_rows
from .plain_path import leading_cost
from .recourse import RecourseEvaluator
from .reports import RowReports, assembled, leading_costs, report_columns
from .stochastic_program import CompiledProblem
from .violations import violation_columns

_COMPARED_ROWS = 24


def appraise(
    model: CompiledProblem,
    frame: pd.DataFrame,
    decision: np.ndarray,
    names: Sequence[str] = (),
    comm: Any = None,
) -> tuple[RowReports, Columns]:
    """The rows' reports, and `violation_columns` for the infeasible ones among them.

    Equal rows are solved once. With a communicator, its ranks share the rows.
    """
    firsts, inverse = distinct_rows(frame)
    own = np.arange(len(firsts)) if comm is None else own_share(comm, len(firsts))
    rows, decision = frame.iloc[firsts[own]], model.first_stage.snapped(decision)
    columns = _columns(model, rows, decision, names) if len(own) else {"cost": np.empty(0)}
    infeasible = np.isinf(columns["cost"])
    broken = violation_columns(model, rows[infeasible], decision) if infeasible.any() else {}
    columns = _gathered(comm, own, columns, len(firsts), inverse)
    wanted = inverse[np.isinf(columns["cost"])]
    broken = _gathered(comm, own[infeasible], broken, len(firsts), wanted)
    return assembled(columns, frame.index, names), broken


def _columns(
    model: CompiledProblem, frame: pd.DataFrame, decision: np.ndarray, names: Sequence[str]
) -> Columns:
    evaluator = RecourseEvaluator(model, frame)
    if names or (model.problem.closed_form is None and evaluator.linear_rows is None):
        return report_columns(model, frame, decision, names)
    costs, first = evaluator.costs(decision[None])[:, 0], np.empty(len(frame))
    if model.problem.closed_form is None and evaluator.linear_rows is not None:
        batches, left = evaluator.linear_rows.batches, np.arange(0)
    else:
        traced, left = traced_rows(model, frame)
        batches = [batch for _, batch in traced]
    for batch in batches:
        first[batch.rows] = leading_costs(batch, decision)
    if len(left):
        first[left] = _built_costs(model, frame.iloc[left], decision)
    return {"cost": costs, "first": model.unit * first}


def _built_costs(model: CompiledProblem, frame: pd.DataFrame, decision: np.ndarray) -> list[float]:
    """A closed form is there to spare the builds, so like it this is checked on a few rows."""

    def cost(row: Mapping[Any, Any]) -> float:
        return leading_cost(build(model.scaled, row, model.first_stage), decision)

    sample = set(map(cost, plain_rows(frame.iloc[telling_rows(frame, _COMPARED_ROWS)])))
    return list(sample if len(sample) == 1 else map(cost, plain_rows(frame)))


def _gathered(comm: Any, own: np.ndarray, part: Columns, count: int, wanted: np.ndarray) -> Columns:
    """The `wanted` ones of `count` rows, from each rank's columns for its `own`."""
    parts = [(own, part)]
    if comm is not None:
        wait_for_root(comm)
        parts = comm.allgather(parts[0])
    columns: Columns = {}
    for key in dict.fromkeys(key for _, found in parts for key in found):
        whole = np.full(count, np.nan)
        for rows, found in parts:
            whole[rows] = found.get(key, np.nan)
        columns[key] = whole[wanted]
    return columns
