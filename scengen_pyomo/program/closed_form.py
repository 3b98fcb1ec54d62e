"""A problem's closed form, and the check that it is the model's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..model.source import user_code_error
from ..support.errors import ModelError, ScengenError
from ..support.tolerances import AGREEMENT_TOLERANCE
from .stochastic_program import StochasticProgram

# Keeps the closed form's own arrays small, however long the table is.
_PAIRS_AT_A_TIME = 2**18


def closed_form_costs(program: StochasticProgram, decisions: np.ndarray) -> np.ndarray:
    """Rows by decisions."""
    stage, frame = program.first_stage, program.frame
    named = pd.DataFrame(decisions, columns=list(stage.names))
    costs = np.empty((len(frame), len(decisions)))
    step = max(1, _PAIRS_AT_A_TIME // len(decisions))
    for start in range(0, len(frame), step):
        rows = frame.iloc[start : start + step]
        values = _call(program.closed_form, named, rows)
        if values.shape != (len(rows), len(decisions)):
            raise ModelError(
                f"closed_form returned the shape {values.shape} for {len(rows)} rows and "
                f"{len(decisions)} decisions. It must return rows by decisions."
            )
        costs[start : start + step] = np.where(np.isfinite(values), stage.sign * values, np.inf)
    return costs


def confirm(
    sample: StochasticProgram, claimed: np.ndarray, solved: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Refuse a closed form that differs from the model. Mark decisions feasible in no such row."""
    stage, unit, doubtful = (
        sample.first_stage,
        sample.scaling.objective * sample.plain_scaling.objective,
        np.isinf(solved).all(axis=0),
    )
    wrong = (
        ~np.isclose(claimed, solved, AGREEMENT_TOLERANCE, AGREEMENT_TOLERANCE * unit) & ~doubtful
    )
    if wrong.any():
        row, decision = np.argwhere(wrong)[0]
        raise ModelError(
            f"The closed form gives {stage.sign * claimed[row, decision]:.10g} for decision "
            f"{decision + 1} in row {rows[row] + 1}, and the model gives "
            f"{stage.sign * solved[row, decision]:.10g}. Correct closed_form, or leave it out."
        )
    return doubtful


def _call(function: Callable[..., Any] | None, *arguments: pd.DataFrame) -> np.ndarray:
    assert function is not None
    try:
        return np.asarray(function(*arguments), dtype=float)
    except ScengenError:
        raise
    except Exception as error:
        raise user_code_error("The closed form", error) from error
