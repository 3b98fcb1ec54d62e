"""Why a decision is infeasible in a row: what it breaks, and by how much."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

from ..lp.simplex.sweep import recourse_rows
from ..model.standard_form import Pattern, ScenarioBatch, StandardForm
from ..model.tracing import Trace
from ..support.tolerances import DECISION_TOLERANCE
from . import plain_path as pyomo_rows
from .optima import Columns, build_row, solve_members, tabulate
from .stochastic_program import CompiledProblem

FIRST, SECOND = "first", "second"


def violation_columns(
    model: CompiledProblem, frame: pd.DataFrame, decisions: np.ndarray
) -> Columns:
    """By (stage, what is broken), the amount in each row, in the user's units, or else NaN.

    `decisions` is one vector, or one for each row. Where the first stage's rules hold, the amounts
    are the smallest in sum that would let the second stage be solved.
    """
    stage = model.first_stage
    each = np.broadcast_to(stage.snapped(decisions), (len(frame), len(stage.names)))

    def traced(trace: Trace, batch: ScenarioBatch) -> Columns:
        return _named(model, _in_arrays(trace.form, batch, each[batch.rows]))

    def built(row: Mapping[Any, Any], position: int) -> Columns:
        made, arrays = build_row(model, row)
        if arrays is not None:
            found = _named(model, _in_arrays(*arrays, each[[position]]))
            return {key: amounts[0] for key, amounts in found.items()}
        if broken := pyomo_rows.broken_rules(made, each[position]):
            return _named(model, [(FIRST, *item) for item in broken])
        return _named(
            model, [(SECOND, *item) for item in pyomo_rows.shortfalls(model.scaled, made)]
        )

    return tabulate(model, frame, traced, built, "explaining")


def _named(model: CompiledProblem, found: list[tuple[str, Any, Any]]) -> Columns:
    columns: Columns = {}
    for stage, part, amounts in found:
        name = part.name
        if part.ctype is pyo.Var:
            name = f"{'domain' if part.is_integer() else 'bounds'} of {name}"
        columns[stage, name] = model.scaling.of(part) * amounts
    return columns


def _in_arrays(
    form: StandardForm, batch: ScenarioBatch, decisions: np.ndarray
) -> list[tuple[str, Any, Any]]:
    pattern, k = batch.pattern, batch.pattern.first
    vectors = batch.entries(np.arange(len(batch.base)))
    _, low, high, row_low, row_high, matrix, _ = pattern.split(vectors)
    low = np.where(pattern.integer, np.ceil(low - 1e-9), low)
    high = np.where(pattern.integer, np.floor(high + 1e-9), high)
    nearest = np.where(pattern.integer[:k], decisions.round(), decisions)
    nearest = np.clip(nearest, low[:, :k], high[:, :k])
    own, links = recourse_rows(pattern), np.flatnonzero(pattern.columns < k)
    rows = np.searchsorted(pattern.row_starts, links, side="right") - 1
    into = sparse.csr_array(
        (np.ones(len(links)), (np.arange(len(links)), rows)), (len(links), len(own))
    )
    used = (matrix[:, links] * decisions[:, pattern.columns[links]]) @ into
    outside = np.maximum(abs(decisions - nearest), (low - high)[:, :k])
    excess = np.where(own, 0, np.maximum(row_low - used, used - row_high))
    first = np.hstack([outside, excess])
    first[first <= DECISION_TOLERANCE * (1 + 1e-3 * abs(np.hstack([decisions, used])))] = 0
    second = np.maximum(np.hstack([(low - high)[:, k:], np.where(own, row_low - row_high, 0)]), 0)
    second[first.any(axis=1)] = 0
    if (rest := ~(first.any(axis=1) | second.any(axis=1))).any() and own.any():
        width = len(pattern.integer) - k
        optima = solve_members(_elastic(batch.members(rest)), decisions[rest])
        slacks = optima.points[:, width:].reshape(rest.sum(), 2, -1).sum(axis=1)
        slacks[(slacks < 1e-9) | ~np.isfinite(optima.costs)[:, None]] = 0
        second[np.ix_(rest, width + np.flatnonzero(own))] = slacks
    stages = [(FIRST, first, form.variables[:k]), (SECOND, second, form.variables[k:])]
    return [
        (stage, part, amounts)
        for stage, table, variables in stages
        for part, amounts in zip([*variables, *form.constraints], table.T, strict=True)
        if amounts.any()
    ]


def _elastic(batch: ScenarioBatch) -> ScenarioBatch:
    """The phase-one problems: only a slack up and a slack down in each constraint have a cost."""
    pattern, size = batch.pattern, len(batch.base)
    own, width = recourse_rows(pattern), len(pattern.integer)
    count = int(own.sum())
    zero, one, minus_one, endless = range(size, size + 4)
    _, low, high, row_low, row_high, entries, _ = pattern.split(np.arange(size))
    ends = np.repeat(pattern.row_starts[1:][own], 2)
    slacks = width + np.arange(2 * count).reshape(2, count).T.ravel()
    # Where each number of the new vector comes from.
    sources = np.concatenate(
        [
            *(np.full(width, zero), np.full(2 * count, one)),
            *(low, np.full(2 * count, zero), high, np.full(2 * count, endless), row_low, row_high),
            *(np.insert(entries, ends, np.tile([one, minus_one], count)), [zero]),
        ]
    )
    varying = np.flatnonzero(np.isin(sources, batch.varying))
    widened = Pattern(
        pattern.first,
        np.append(pattern.integer, np.zeros(2 * count, dtype=bool)),
        (pattern.row_starts + 2 * np.append(0, np.cumsum(own))).astype(np.int32),
        np.insert(pattern.columns, ends, slacks),
    )
    return replace(
        batch,
        pattern=widened,
        base=np.append(batch.base, [0, 1, -1, np.inf])[sources],
        varying=varying,
        table=batch.entries(sources[varying]),
    )
