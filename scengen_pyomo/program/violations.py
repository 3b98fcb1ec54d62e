"""Why a decision is infeasible in a row: what it breaks, and by how much."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ..data.table import plain_rows
from ..lp.batches import solve_batches
from ..lp.highs import integer_bounds
from ..lp.scaling import Scaling
from ..model.source import build
from ..model.standard_form import Pattern, ScenarioBatch
from ..support.parallel import ALONE, Workers
from ..support.tolerances import DECISION_TOLERANCE, SIZE_ALLOWANCE, STRICT_FEASIBILITY
from . import plain_path
from .reports import Columns, enter, pieces, shared_columns
from .stochastic_program import StochasticProgram

FIRST, SECOND = "first", "second"


def violation_columns(
    program: StochasticProgram, plan: np.ndarray, workers: Workers = ALONE
) -> Columns:
    """By (stage, what is broken), the amount in each row, or else NaN.

    `plan` may have one row for all. Where the first stage's constraints hold, the amounts are the
    smallest in sum that would let the second stage be solved.
    """
    return shared_columns(_columns, program, program.first_stage.snapped(plan), workers)


def _columns(program: StochasticProgram, plan: np.ndarray) -> Columns:
    columns: Columns = {}
    plan = np.broadcast_to(plan, (len(program), plan.shape[1]))
    if program.batches is None:
        rows = list(zip(plain_rows(program.frame), plan, strict=True))
        found = ALONE.map(lambda row: _by_pyomo(program, *row), rows, "explaining")
        for position, amounts in enumerate(found):
            enter(columns, len(program), position, amounts)
    for batch in program.batches or ():
        for piece in pieces(batch):
            enter(columns, len(program), piece.rows, dict(_in_arrays(piece, program.scaling, plan)))
    return columns


def _label(name: str, integer: bool) -> str:
    return f"{'domain' if integer else 'bounds'} of {name}"


def _by_pyomo(program: StochasticProgram, row: Mapping[Any, Any], decision: np.ndarray) -> Columns:
    built = build(program.flat, row, program.first_stage)
    stage, broken = FIRST, plain_path.first_stage_violations(built, decision)
    if not broken:
        stage, broken = SECOND, plain_path.second_stage_violations(program, built)
    return {
        (
            stage,
            _label(part.name, part.is_integer()) if part.ctype is pyo.Var else part.name,
        ): amount
        for part, amount in broken
    }


def _in_arrays(
    batch: ScenarioBatch, scaling: Scaling, plan: np.ndarray
) -> Iterator[tuple[Any, Any]]:
    """The tolerances apply to the scaled numbers, as they did when the row was found infeasible."""
    pattern, k, names = batch.pattern, batch.pattern.first, batch.names
    units = np.append(
        scaling.variable_units(names.variables), scaling.constraint_units(names.constraints)
    )
    batch, decisions = scaling.applied(batch), plan[batch.rows] / units[:k]
    parts = pattern.split(batch.entries(np.arange(len(batch.base))))
    low, high = integer_bounds(parts.low, parts.high, pattern.integer)
    nearest = np.where(pattern.integer[:k], decisions.round(), decisions)
    nearest = np.clip(nearest, low[:, :k], high[:, :k])
    own, links = pattern.recourse, np.flatnonzero(pattern.columns < k)
    entries, shape = np.arange(len(links)), (len(links), len(own))
    into = sparse.csr_array((np.ones(len(links)), (entries, pattern.rows[links])), shape)
    used = (parts.matrix[:, links] * decisions[:, pattern.columns[links]]) @ into
    outside = np.maximum(abs(decisions - nearest), (low - high)[:, :k])
    excess = np.where(own, 0, np.maximum(parts.row_low - used, used - parts.row_high))
    first = np.hstack([outside, excess])
    first[
        first <= DECISION_TOLERANCE * (1 + SIZE_ALLOWANCE * abs(np.hstack([decisions, used])))
    ] = 0
    crossed = np.where(own, parts.row_low - parts.row_high, 0)
    second = np.maximum(np.hstack([(low - high)[:, k:], crossed]), 0)
    second[first.any(axis=1)] = 0
    if (rest := ~(first.any(axis=1) | second.any(axis=1))).any() and own.any():
        width = len(pattern.integer) - k
        elastic = replace(_elastic(batch.members(rest)), rows=np.arange(rest.sum()))
        (optima,) = solve_batches([elastic], Scaling(), decisions[rest, None], columns=None)
        slacks = optima.points[:, width:].reshape(rest.sum(), 2, -1).sum(axis=1)
        slacks[(slacks < STRICT_FEASIBILITY) | ~np.isfinite(optima.costs)] = 0
        second[np.ix_(rest, width + np.flatnonzero(own))] = slacks
    labels = [*map(_label, names.variables, pattern.integer), *names.constraints]
    variables, constraints = np.split(np.arange(len(labels)), [len(pattern.integer)])
    for stage, table, of_stage in ((FIRST, first, variables[:k]), (SECOND, second, variables[k:])):
        for index, amounts in zip(np.append(of_stage, constraints), table.T, strict=True):
            if amounts.any():
                yield (stage, labels[index]), units[index] * amounts


def _elastic(batch: ScenarioBatch) -> ScenarioBatch:
    """The phase-one problems: only a slack up and a slack down in each constraint have a cost."""
    pattern, size = batch.pattern, len(batch.base)
    own, width = pattern.recourse, len(pattern.integer)
    count = int(own.sum())
    zero, one, minus_one, endless = range(size, size + 4)
    _, low, high, row_low, row_high, entries, _ = batch.places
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
        names=batch.names._replace(variables=[*batch.names.variables, *["slack"] * (2 * count)]),
        base=np.append(batch.base, [0, 1, -1, np.inf])[sources],
        varying=varying,
        table=batch.entries(sources[varying]),
    )
