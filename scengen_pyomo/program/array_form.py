"""The extensive form, straight from the arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..lp.big_m import optimise
from ..lp.highs import LinearProgram
from ..lp.result import Result
from ..lp.simplex.sweep import recourse_rows
from ..model.standard_form import ScenarioBatch
from ..support.clock import Clock
from ..support.runtime import require_memory

# Our arrays, HiGHS's copies by row and by column, and its factors.
_BYTES_PER_ENTRY = 250


@dataclass(frozen=True, eq=False)
class ArrayForm:
    """One copy of the first stage, then each row's second stage. Costs are times `scale`."""

    program: LinearProgram
    scale: float
    batches: Sequence[ScenarioBatch]
    # For each constraint and each variable: its family, its row of the table, and its index there.
    constraints: np.ndarray
    variables: np.ndarray

    def solve(
        self,
        options: Mapping[str, Any],
        clock: Clock | None = None,
        start: np.ndarray | None = None,
    ) -> Result:
        found = optimise(self.program, options, clock, start)
        point = None if found.point is None else found.point[: self.batches[0].pattern.first]
        cost, bound = found.cost / self.scale, found.bound / self.scale
        return replace(found, cost=cost, bound=bound, point=point)

    def with_relaxed_recourse(self) -> ArrayForm:
        integer = self.program.integer & (self.variables[:, 1] < 0)
        return replace(self, program=replace(self.program, integer=integer))

    def constraint(self, index: int) -> tuple[str, int]:
        """Its name and its row of the table, which is -1 for one that all rows share."""
        batch, row, own = self.constraints[index].tolist()
        return self.batches[batch].names.constraints[own], row

    def variable(self, index: int) -> tuple[str, int]:
        batch, row, own = self.variables[index].tolist()
        return self.batches[batch].names.variables[own], row


def array_form(batches: Sequence[ScenarioBatch], probabilities: np.ndarray) -> ArrayForm:
    """`probabilities` are the probabilities of the table's rows."""
    k, count = batches[0].pattern.first, sum(len(batch.rows) for batch in batches)
    require_memory(
        _BYTES_PER_ENTRY
        * sum(len(f.rows) * (len(f.pattern.columns) + len(f.pattern.integer)) for f in batches),
        f"A model of {count:,} scenarios",
        "Use method='auto' (--auto), or reduce them first with generate (-n).",
    )
    cost, low, high = [np.zeros(k)], [np.full(k, -np.inf)], [np.full(k, np.inf)]
    integer, variables = [np.zeros(k, dtype=bool)], [_origins(0, np.array([-1]), np.arange(k))]
    row_low, row_high, entries, columns, lengths, constraints = [], [], [], [], [], []
    offset, width = 0.0, k
    for index, batch in enumerate(batches):
        pattern, members = batch.pattern, len(batch.rows)
        parts = pattern.split(batch.entries(np.arange(len(batch.base))))
        weights = (
            count * probabilities[batch.rows]
        )  # Costs of 1/rows would sink below the tolerance.
        cost[0] += weights @ parts[0][:, :k]
        low[0] = np.maximum(low[0], parts[1][:, :k].max(axis=0))
        high[0] = np.minimum(high[0], parts[2][:, :k].min(axis=0))
        integer[0] |= pattern.integer[:k]
        cost.append((weights[:, None] * parts[0][:, k:]).ravel())
        low.append(parts[1][:, k:].ravel())
        high.append(parts[2][:, k:].ravel())
        integer.append(np.tile(pattern.integer[k:], members))
        offset += float(weights @ parts[6][:, 0])
        shared, own = _shared_rows(batch), len(pattern.integer) - k
        kept = ~shared | (np.arange(members) == 0)[:, None]
        length = np.diff(pattern.row_starts)
        filled = np.repeat(kept, length, axis=1)
        shifts = (width - k + own * np.arange(members))[:, None]
        row_low.append(parts[3][kept])
        row_high.append(parts[4][kept])
        entries.append(parts[5][filled])
        columns.append((pattern.columns + (pattern.columns >= k) * shifts)[filled])
        lengths.append(np.broadcast_to(length, kept.shape)[kept])
        origins = _origins(index, batch.rows, np.arange(len(shared)))[kept.ravel()]
        origins[shared[origins[:, 2]] & (len(batches) == 1), 1] = -1
        constraints.append(origins)
        variables.append(_origins(index, batch.rows, np.arange(k, k + own)))
        width += own * members
    starts = np.cumsum(np.concatenate([[0], *lengths]))
    matrix = sparse.csr_array(
        (np.concatenate(entries), np.concatenate(columns), starts), (len(starts) - 1, width)
    )
    origin = np.concatenate(constraints)
    program = LinearProgram(
        np.concatenate(cost),
        np.concatenate(low),
        np.concatenate(high),
        np.concatenate(row_low),
        np.concatenate(row_high),
        matrix,
        offset,
        np.concatenate(integer),
        lambda row: repr(batches[origin[row, 0]].names.constraints[origin[row, 2]]),
    )
    return ArrayForm(program, count, batches, origin, np.concatenate(variables))


def _shared_rows(batch: ScenarioBatch) -> np.ndarray:
    """Marks the first-stage constraints that are the same in every member."""
    varies = np.zeros(len(batch.base), dtype=bool)
    varies[batch.varying] = True
    *_, row_low, row_high, entries, _ = batch.pattern.split(varies)
    within = np.diff(np.append(0, np.cumsum(entries))[batch.pattern.row_starts]) > 0
    return ~(recourse_rows(batch.pattern) | row_low | row_high | within)


def _origins(batch: int, rows: np.ndarray, own: np.ndarray) -> np.ndarray:
    each = np.broadcast_arrays(np.int32(batch), rows[:, None], own[None])
    return np.stack(each, axis=-1, dtype=np.int32).reshape(-1, 3)
