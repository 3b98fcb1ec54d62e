"""Evaluating decisions under constraints that hold on average.

The rows' second stages share each constraint's allowance, so they are solved together, in one
extensive form with the first stage fixed. It is solved for three things in turn: the least excess
if the levels cannot be met, then the least cost, and then the best levels at that cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..lp.batches import NO_DECISION, by_row, of_rows, solve_batches
from ..lp.big_m import optimise
from ..lp.highs import LinearProgram, load, open_highs, run
from ..lp.result import Result, Status, without_noise
from ..model.standard_form import ScenarioBatch
from ..support.errors import ModelError, notice
from ..support.tolerances import (
    AGREEMENT_TOLERANCE,
    DECISION_TOLERANCE,
    SOLVER_FEASIBILITY,
    STRICT_FEASIBILITY,
)
from .chance import with_misses_fixed
from .diagnosis import no_solution
from .extensive_form import ExtensiveForm, compiled_form
from .stochastic_program import StochasticProgram

_OPTIONS = {"mip_rel_gap": AGREEMENT_TOLERANCE, "mip_max_nodes": 5_000}
# For duals the first stage may move by this share, which picks one where there are many.
_ROOM = 10 * DECISION_TOLERANCE


@dataclass(frozen=True, eq=False)
class Shared:
    """The second stages of the feasible rows, which share the allowances.

    Attributes:
        program: On those rows, which are `rows` of the table.
        points: For each of its batches, the members by all their variables.
        unmet: Marks the averages whose level cannot be met.
    """

    program: StochasticProgram
    rows: np.ndarray
    points: list[np.ndarray]
    unmet: np.ndarray

    def values(self, names: Sequence[str]) -> np.ndarray:
        """Rows by these variables."""
        batches = self.program.batches or []
        columns = [[batch.names.variables.index(name) for name in names] for batch in batches]
        return by_row(batches, [z[:, own] for z, own in zip(self.points, columns, strict=True)])

    def costs(self, variables: slice = slice(None)) -> np.ndarray:
        """By row, the objective's terms in these variables. All of them bring its constant too."""
        batches, parts = self.program.batches or [], []
        for batch, z in zip(batches, self.points, strict=True):
            terms = (batch.entries(batch.places.cost) * z)[:, variables].sum(axis=1)
            parts.append(
                terms + batch.entries(batch.places.offset)[:, 0] * (variables.stop is None)
            )
        return by_row(batches, parts)


class Duals(NamedTuple):
    """Of the mean cost: for each average's excess, and by batch for each member's constraints."""

    averages: np.ndarray
    by_batch: list[np.ndarray]


def share_allowances(program: StochasticProgram, plan: np.ndarray | None) -> Shared | None:
    """`plan` has a decision for each row, or one for all. Without it each row takes its own best.

    None if no row is feasible.
    """
    program = on_arrays(program)
    rows = np.flatnonzero(_is_feasible(program, plan))
    if not len(rows):
        return None
    if len(rows) < len(program):
        program = program.take(
            rows, program.probabilities[rows] / program.probabilities[rows].sum()
        )
    plan = None if plan is None else of_rows(plan, rows)
    apart = program.with_batches([_apart(batch, plan) for batch in program.batches or ()])
    apart.widths = [0]
    form = compiled_form(apart)
    whole, count = form.program, len(program.averages)
    fixed = with_misses_fixed(apart, form, _OPTIONS)
    found, allowed = _least_cost(fixed or whole, count)
    if found.point is None and fixed:
        found, allowed = _least_cost(whole, count)
    if found.point is None:
        raise no_solution(found.status)
    if found.status != Status.OPTIMAL:
        notice("The search for the cheapest way to share the allowance stopped at its node limit.")
    point = without_noise(_with_best_levels(form, found))
    point = np.where(whole.integer, point.round(), point) * form.units()
    return Shared(program, rows, form.points_by_batch(point), allowed > SOLVER_FEASIBILITY)


def duals_of(shared: Shared, *, free_first_stage: bool = False) -> Duals | None:
    """Those of the LP that has the second stage's integers fixed. None if it has no optimum.

    At an optimal decision the first stage's slight freedom makes them the duals of the whole
    problem, and so the prices that the levels imply.
    """
    program, batches = shared.program, []
    for batch, z in zip(program.batches or (), shared.points, strict=True):
        k, at = batch.pattern.first, batch.places
        fixed = k + np.flatnonzero(batch.pattern.integer[k:])
        batch = batch.with_entries(np.r_[at.low[fixed], at.high[fixed]], np.tile(z[:, fixed], 2))
        if not free_first_stage:
            room = _ROOM * (np.abs(z[:, :k]) + program.scaling.variable_units(batch.names[0][:k]))
            low = np.maximum(batch.entries(at.low[:k]), z[:, :k] - room)
            high = np.minimum(batch.entries(at.high[:k]), z[:, :k] + room)
            batch = batch.with_entries(np.r_[at.low[:k], at.high[:k]], np.hstack([low, high]))
        batches.append(batch.relaxed())
    form = compiled_form(program.with_batches(batches))
    names, count = [average.excess for average in program.averages], len(program)
    units = program.scaling.variable_units(names)
    reached = count * program.probabilities @ shared.values(names) / units
    solver = open_highs({})
    load(solver, _allowing(form.program, np.maximum(reached, 0)))
    if run(solver, False).status != Status.OPTIMAL:
        return None
    duals = without_noise(np.array(solver.getSolution().row_dual)) * program.scaling.objective
    by_batch = []
    for index, batch in enumerate(batches):
        own = np.flatnonzero((form.constraints[:, 0] == index) & (form.constraints[:, 1] >= 0))
        table = np.zeros((count, len(batch.names.constraints)))
        table[form.constraints[own, 1], form.constraints[own, 2]] = duals[own]
        table /= program.scaling.constraint_units(batch.names.constraints)
        by_batch.append((table / (count * program.probabilities[:, None]))[batch.rows])
    return Duals(duals[-len(names) :] / units, by_batch)


def on_arrays(program: StochasticProgram) -> StochasticProgram:
    """The program with batches. With compilation off they are each built, and left unscaled."""
    if program.batches is not None:
        return program
    if (unscaled := program.built_unscaled()) is None:
        raise ModelError(
            "Under on_average the rows are evaluated together, which needs a linear model, and "
            "this one is not. solve takes it, and its objective holds for the scenarios."
        )
    return unscaled


def _is_feasible(program: StochasticProgram, plan: np.ndarray | None) -> np.ndarray:
    """By row. The costs are left out, since without the averages a row may be unbounded."""
    batches = [
        batch.with_entries(batch.places.cost, np.zeros((len(batch.rows), len(batch.places.cost))))
        for batch in program.batches or ()
    ]
    if plan is None:
        batches = [batch.without_stages() for batch in batches]
    found = solve_batches(batches, program.scaling, NO_DECISION if plan is None else plan[:, None])
    return np.isfinite(by_row(batches, [part.costs[:, 0] for part in found]))


def _apart(batch: ScenarioBatch, plan: np.ndarray | None) -> ScenarioBatch:
    """Each member with a first stage of its own, fixed at a plan that is known to be feasible."""
    if plan is None:
        return batch.without_stages()
    k, at, own = batch.pattern.first, batch.places, ~batch.pattern.recourse
    fixed, free = plan[batch.rows % len(plan)], np.full((len(batch.rows), own.sum()), np.inf)
    places = np.concatenate([at.low[:k], at.high[:k], at.row_low[own], at.row_high[own]])
    batch = batch.with_entries(places, np.hstack([fixed, fixed, -free, free]))
    integer = batch.pattern.integer & (np.arange(len(at.cost)) >= k)
    return replace(batch, pattern=batch.pattern._replace(first=0, integer=integer))


def _allowing(whole: LinearProgram, excess: np.ndarray) -> LinearProgram:
    """With this much excess allowed in the averages, which are the last constraints."""
    return replace(whole, row_high=np.append(whole.row_high[: -len(excess)], excess))


def _least_cost(whole: LinearProgram, count: int) -> tuple[Result, np.ndarray]:
    """The cheapest solution, and the excess that each average had to be allowed for it."""
    found = optimise(whole, _OPTIONS)
    if found.status != Status.INFEASIBLE:
        return found, np.zeros(count)
    least = optimise(whole.least_excess(count), _OPTIONS)
    if least.point is None:
        return least, np.zeros(count)
    allowed = without_noise(least.point[-count:])
    return optimise(
        _allowing(whole, allowed + SOLVER_FEASIBILITY * (allowed > 0)), _OPTIONS
    ), allowed


def _with_best_levels(form: ExtensiveForm, found: Result) -> np.ndarray:
    """A point that costs no more in any row, and uses no more of the allowances than it must.

    Where a miss costs nothing, the solver may well have marked rows as missed that are not.
    """
    whole, columns = form.program, np.arange(len(found.point))
    excess = whole.matrix[-len(form.averages) :]
    costs = sparse.csr_array((whole.cost, (form.variables[:, 1], columns)))
    costs.eliminate_zeros()
    most = costs @ found.point + STRICT_FEASIBILITY * (abs(costs) @ np.abs(found.point))
    best = _allowing(whole, np.maximum(excess @ found.point, 0))
    best = replace(best, cost=excess.sum(axis=0), offset=0.0).with_rows(costs, -np.inf, most)
    better = optimise(best, _OPTIONS, start=found.point)
    gains = better.cost < best.cost @ found.point - AGREEMENT_TOLERANCE * (1 + abs(better.cost))
    return better.point if better.point is not None and gains else found.point
