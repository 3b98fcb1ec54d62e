"""Each row's optimal second stage: its values and its duals, and not just its cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import plain_rows
from ..lp.batches import Blocks, settle
from ..lp.simplex.sweep import recourse_rows, sweep
from ..model.source import RowModel, build
from ..model.standard_form import NotLinear, ScenarioBatch, StandardForm, batch_of, extract
from ..model.tracing import Trace
from ..support.errors import ModelError
from ..support.runtime import in_processes, in_threads, progress, require_memory
from .linear_rows import pair_seconds
from .stochastic_program import CompiledProblem

# By key, a number for each row, or one for them all.
Columns = dict[Any, Any]

_TASK_SECONDS = 0.02
_CELLS_AT_A_TIME = 2**22
_DUST = 1e-10


@dataclass(frozen=True, eq=False)
class Optima:
    """By member, in the solver's units. `duals` has a column for each second-stage constraint."""

    costs: np.ndarray
    points: np.ndarray
    duals: np.ndarray


def solve_members(batch: ScenarioBatch, decisions: np.ndarray, *, priced: bool = False) -> Optima:
    """Each member with its own decision. With integers, the duals are for those held fixed."""
    pattern, count = batch.pattern, len(batch.rows)
    whole = pattern.integer[pattern.first :]
    height = int(recourse_rows(pattern).sum()) if priced and not whole.any() else 0
    costs, points = np.empty((count, 1)), np.zeros((count, len(whole)))
    duals, blocks = np.zeros((count, height)), cache(lambda: Blocks.of(batch))
    alike = (decisions == decisions[0]).all()
    step = max(1, int(_TASK_SECONDS / pair_seconds(pattern))) if alike else 1

    def solve(start: int) -> None:
        part = slice(start, start + step)
        piece, decision = batch.members(part), decisions[start : start + 1].copy()
        costs[part] = sweep(piece, decision, points[part], duals[part])
        if np.isnan(costs[part]).any():
            settle(piece, blocks(), decision, costs[part], 0.0, points[part], duals[part])

    in_threads(solve, range(0, count, step))
    points[:, whole] = points[:, whole].round()
    if priced and whole.any():
        held = solve_members(_holding(batch, points), decisions, priced=True)
        duals = np.where(np.isfinite(held.costs)[:, None], held.duals, np.nan)
    return Optima(costs[:, 0], without_dust(points), without_dust(duals))


def without_dust(values: Any) -> Any:
    """So that `unmet > 0` counts shortages, and not rounding errors."""
    return np.where(np.abs(values) < _DUST, 0.0, values)


def _holding(batch: ScenarioBatch, points: np.ndarray) -> ScenarioBatch:
    """The linear programs that are left with the second stage's integers at these points."""
    k, width = batch.pattern.first, len(batch.pattern.integer)
    whole = np.flatnonzero(batch.pattern.integer[k:])
    bounds = np.concatenate([width + k + whole, 2 * width + k + whole])
    varying = np.union1d(bounds, batch.varying)
    table = batch.entries(varying)
    table[:, np.searchsorted(varying, bounds)] = np.tile(points[:, whole], 2)
    return replace(batch.relaxed(), varying=varying, table=table)


def build_row(
    model: CompiledProblem, row: Mapping[Any, Any]
) -> tuple[RowModel, tuple[StandardForm, ScenarioBatch] | None]:
    """One row's model in the solver's units, and its arrays if it is linear."""
    built = build(model.scaled, row, model.first_stage)
    if not model.work.linear:
        return built, None
    try:
        form = extract(built)
    except NotLinear:  # It has freed the first-stage variables that the model fixes.
        return build(model.scaled, row, model.first_stage), None
    vector = np.array(form.entries, dtype=float)
    if np.isnan(vector).any():
        raise ModelError(
            f"The model holds a NaN or None in place of a number for the row {dict(row)}. "
            "Check the arithmetic in build."
        )
    return built, (form, batch_of(form.pattern, form.names(), [0], [vector]))


def traced_rows(
    model: CompiledProblem, frame: pd.DataFrame
) -> tuple[list[tuple[Trace, ScenarioBatch]], np.ndarray]:
    """The families that traces give, and the rows that must be built one by one."""
    return model.compiler.by_trace(frame) if model.work.linear else ([], np.arange(len(frame)))


def tabulate(
    model: CompiledProblem,
    frame: pd.DataFrame,
    traced: Callable[[Trace, ScenarioBatch], Columns | None],
    built: Callable[[Mapping[Any, Any], int], Columns],
    label: str,
) -> Columns:
    """Columns for all rows, with NaN where a row gives none.

    `traced` answers for many rows at once, or with None. `built` gets each of the other rows,
    and its position.
    """
    columns: Columns = {}

    def enter(rows: Any, found: Columns) -> None:
        if new := [key for key in found if key not in columns]:
            what = f"A table of {len(new):,} columns and {len(frame):,} rows"
            require_memory(24 * len(new) * len(frame), what, "Report less, or on fewer rows.")
            columns.update({key: np.full(len(frame), np.nan) for key in new})
        for key, values in found.items():
            columns[key][rows] = values

    batches, left = traced_rows(model, frame)
    with progress(label, total=len(frame) - len(left)) as bar:
        for trace, batch in batches:
            step = max(1, _CELLS_AT_A_TIME // len(batch.base))
            for start in range(0, len(batch.rows), step):
                piece = batch.members(slice(start, start + step))
                if (found := traced(trace, piece)) is None:
                    left = np.append(left, batch.rows[start:])
                    break
                enter(piece.rows, found)
                bar.update(len(piece.rows))
    rows = list(zip(plain_rows(frame.iloc[left]), left.tolist(), strict=True))
    answers = in_processes(lambda item: built(*item), rows, label)
    for position, found in zip(left, answers, strict=True):
        enter(position, found)
    return columns
