"""Chance constraints: averages of one binary, which says whether a row is missed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..lp.batches import NO_DECISION, by_row, solve_batches
from ..lp.big_m import optimise
from ..lp.highs import LinearProgram
from ..lp.result import Status
from ..model.averages import Average
from ..support.tolerances import SOLVER_FEASIBILITY
from .extensive_form import ExtensiveForm
from .stochastic_program import StochasticProgram


@dataclass(frozen=True, eq=False)
class Chance:
    """An average as a knapsack: the `sizes` of the missed rows must fit into the `allowance`.

    Attributes:
        binary: The variable's name. `columns` are its copies in the extensive form, by row.
        missed: Its value in a row that is missed.
    """

    binary: str
    columns: np.ndarray
    missed: int
    sizes: np.ndarray
    allowance: float


def chance_constraints(program: StochasticProgram, form: ExtensiveForm) -> list[Chance]:
    found = (_as_chance(program, form, average) for average in program.averages)
    return [chance for chance in found if chance is not None]


def with_misses_fixed(
    apart: StochasticProgram, form: ExtensiveForm, options: Mapping[str, Any]
) -> LinearProgram | None:
    """The form, with the cheapest choice of rows to miss. `apart` has no first stage.

    If one chance constraint is all that ties the rows, each has a cost when covered and one when
    missed, and the choice is a knapsack problem. None where that is not so, or not sure.
    """
    if len(apart.averages) != 1 or not (chances := chance_constraints(apart, form)):
        return None
    (chance,) = chances
    covered = _costs_at(apart, chance.binary, 1 - chance.missed)
    missed = _costs_at(apart, chance.binary, chance.missed)
    least = np.minimum(covered, missed)
    if not np.isfinite(least).all():
        return None
    must, may = covered == np.inf, missed < covered
    allowance = max(chance.allowance, chance.sizes[must].sum())
    # In the form's own units, so that the gap means the same.
    weights = len(apart) * apart.probabilities / apart.scaling.objective
    unmissed, size = np.where(must, missed, covered), chance.sizes.mean()
    knapsack = LinearProgram(
        cost=weights * (least - unmissed),
        low=must.astype(float),
        high=may.astype(float),
        row_low=np.array([-np.inf]),
        row_high=np.array([allowance / size]),
        matrix=sparse.csr_array(chance.sizes[None] / size),
        offset=float(weights @ unmissed),
        integer=np.ones(len(apart), dtype=bool),
    )
    chosen = optimise(knapsack, {**options, "presolve": "off"})  # It is slow on one long row.
    if chosen.status != Status.OPTIMAL:
        return None
    values = np.where(chosen.point.round() == 1, chance.missed, 1 - chance.missed)
    return form.program.fixed(chance.columns, values)


def _costs_at(apart: StochasticProgram, binary: str, value: int) -> np.ndarray:
    """By row, the least cost with the binary at this value."""
    batches, allowed = [], []
    for batch in apart.batches or ():
        z = batch.names.variables.index(binary)
        bounds = np.array([batch.places.low[z], batch.places.high[z]])
        low, high = batch.entries(bounds).T
        allowed.append((low <= value) & (value <= high))
        batches.append(batch.with_entries(bounds, np.full((len(batch.rows), 2), float(value))))
    found = solve_batches(batches, apart.scaling, NO_DECISION)
    costs = by_row(batches, [part.costs[:, 0] for part in found])
    return np.where(by_row(batches, allowed), costs, np.inf)


def _as_chance(program: StochasticProgram, form: ExtensiveForm, average: Average) -> Chance | None:
    """None unless the excess is a + b z in each row, for one binary z of the second stage."""
    names, slopes, constants = set(), [], []
    for batch in form.batches:
        pattern, at = batch.pattern, batch.places
        (own,) = np.flatnonzero(pattern.columns == batch.names.variables.index(average.excess))
        row = pattern.rows[own]
        others = np.setdiff1d(np.arange(*pattern.row_starts[row : row + 2]), own)
        if len(others) != 1 or (z := pattern.columns[others[0]]) < pattern.first:
            return None
        low, high = batch.entries(np.array([at.low[z], at.high[z]])).T
        if not (pattern.integer[z] and (low >= 0).all() and (high <= 1).all()):
            return None
        unit, slope, side = batch.entries(
            np.r_[at.matrix[own], at.matrix[others], at.row_low[row]]
        ).T
        names.add(batch.names.variables[z])
        slopes.append(-slope / unit)
        constants.append(side / unit)
    slope, constant = by_row(form.batches, slopes), by_row(form.batches, constants)
    if len(names) > 1 or not ((slope > 0).all() or (slope < 0).all()):
        return None
    sizes, (name,) = program.probabilities * np.abs(slope), names
    allowance = -program.probabilities @ (constant + np.minimum(slope, 0))
    allowance += SOLVER_FEASIBILITY * sizes.mean()
    return Chance(name, form.columns_of(name), int(slope[0] > 0), sizes, allowance)
