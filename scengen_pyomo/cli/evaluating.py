"""`scengen evaluate`."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import PROBABILITY, Table, plain_rows
from ..evaluation.evaluate import Evaluation, evaluate, refuse_anticipation
from ..files.decisions import read_decision
from ..files.roles import bookkeeping_columns
from ..files.writing import check_destination, write_table
from ..model.source import build, first_stage_of
from ..support.display import decision_facts
from ..support.errors import ScengenError
from ..support.parallel import world
from ..support.tolerances import PROBABILITY_TOLERANCE
from . import answers
from .cases import Case
from .inputs import read_frame
from .outputs import check_output


def run(
    *,
    decision: str,
    report: list[str],
    cvar_level: float,
    output: str | None,
    as_json: bool,
    **flags: Any,
) -> str:
    case, workers = Case.of(**flags), world()
    with workers.all_or_none():
        if not workers.is_root:  # These wait, so that a mistake is reported once.
            workers.from_root(None)
            evaluate(case.problem(), {}, None, cvar_level=cvar_level, mpi=True)
            return ""
        if case.data == decision == "-":
            raise ScengenError("DATA and DECISION cannot both be standard input. Name a file.")
        if output is not None:
            check_destination(output)
            check_output(
                "-o", output, {"data": case.data, "model": case.model, "decision": decision}
            )
        problem, table, _ = case.open()
        refuse_anticipation(problem, "evaluate")
        names = first_stage_of(build(problem, plain_rows(table.frame.head(1))[0])).names
        values = read_decision(decision, names)
        workers.from_root(None)
    evaluation = evaluate(problem, values, table, cvar_level=cvar_level, report=report, mpi=True)
    if output is not None:
        write_table(_by_row(evaluation, table, case), output)
    evaluated = answers.Evaluated(evaluation, table.weights)
    if as_json:
        return answers.as_json({"decision": values} | evaluated.keys())
    return answers.as_text({"Decision": decision_facts(values)} | evaluated.sections())


def _by_row(evaluation: Evaluation, table: Table, case: Case) -> pd.DataFrame:
    index, feasible = table.frame.index, np.isfinite(evaluation.values)
    parts = [
        pd.DataFrame({"row": list(map(answers.row_number, index))}, index),
        _labels(table, case),
    ]
    parts.append(pd.DataFrame({"objective": np.where(feasible, evaluation.values, np.nan)}, index))
    parts.append(pd.DataFrame(evaluation.report, index))
    if evaluation.infeasible_rows:
        parts.append(pd.DataFrame({"feasible": feasible}, index))
        parts.append(evaluation.violations.add_prefix("breaks ").reindex(index, fill_value=0.0))
    if np.ptp(table.weights) > PROBABILITY_TOLERANCE:
        parts.append(pd.DataFrame({PROBABILITY: table.weights}, index))
    rows = pd.concat(parts, axis=1)
    while (repeated := rows.columns.duplicated()).any():
        rows.columns = rows.columns.where(~repeated, rows.columns.astype(str) + "_")
    return rows


def _labels(table: Table, case: Case) -> pd.DataFrame:
    """The dates and identifiers that tell the rows apart, where the file can be read again."""
    made = case.reading["given"] or case.reading["quantiles"]
    if case.data is None or made or not os.path.isfile(case.data):
        return table.frame[[]]
    frame = read_frame(case.data, **case.reading)[0]
    return frame.loc[table.frame.index, list(bookkeeping_columns(frame))]
