"""Evaluating decisions: the optimal cost of each row once a decision is fixed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import plain_rows, telling_rows
from ..lp.batches import NO_DECISION, by_row, solve_batches
from ..model.problem import refuse_averages
from ..model.source import user_code_error
from ..support.clock import Clock
from ..support.errors import ModelError, ScengenError, SolveError
from ..support.parallel import ALONE, Workers
from ..support.runtime import require_memory
from ..support.threads import cached_property
from ..support.tolerances import AGREEMENT_TOLERANCE
from . import plain_path
from .stochastic_program import StochasticProgram
from .subtrees import solve_tree

_CONFIRMED_ROWS = 5
_BOUND_GAP = 1e-5
# Keeps the closed form's own arrays small, however long the table is.
_PAIRS_AT_A_TIME = 2**18


class RecourseEvaluator:
    """Picks the closed form, the arrays or the plain path. Equal rows are solved once.

    The workers share the rows, and each of them gets every answer.
    """

    def __init__(self, program: StochasticProgram, workers: Workers = ALONE) -> None:
        refuse_averages(program.problem, "This job")
        self.program, self._workers = program, workers
        self.first_stage = program.first_stage

    def costs(
        self, decisions: np.ndarray, *, confirmed: bool = False, clock: Clock | None = None
    ) -> np.ndarray:
        """Rows by decisions. `confirmed` says the closed form was checked on these decisions.

        On a tree a decision is the root's, and a row has the mean cost of its branch. Rows that
        are not solved when the `clock` runs out are NaN.
        """
        require_memory(
            16 * len(self.program) * len(decisions),
            f"Evaluating {len(decisions):,} decisions in {len(self.program):,} rows",
            "Pass fewer decisions or rows at a time.",
        )
        if not len(decisions):
            return np.empty((len(self.program), 0))
        if self.program.problem.later_stages:
            late = np.full(len(decisions), np.nan)
            parts = [
                late if clock and not clock.left else solve_tree(branch, decisions)[0]
                for branch in self._own_branches
            ]
            by_branch = self._workers.joined(np.reshape(parts, (-1, len(decisions))))
            return by_branch[self.program.nodes.of_row[1]]
        decisions, own = self.first_stage.snapped(decisions), self._own_rows
        if own.closed_form is None or not len(own):
            return self._workers.joined(solved_costs(own, decisions[None], clock))
        costs = _closed_form_costs(own, decisions)
        if not confirmed:
            rows, sample = self._sample
            # A closed form need not know the first stage's own constraints.
            doubtful = _confirm(sample, costs[rows], solved_costs(sample, decisions[None]), rows)
            if doubtful.any():
                costs[:, doubtful] = solved_costs(own, decisions[None, doubtful])
        return self._workers.joined(costs)

    def plan(self, decision: np.ndarray) -> np.ndarray:
        """On a tree, the best plan that begins with this decision."""
        plans = [solve_tree(branch, decision[None])[1][0] for branch in self._own_branches]
        joined = self._workers.joined(np.vstack([np.empty((0, sum(self.program.widths))), *plans]))
        return joined[np.argsort(np.concatenate(self.program.nodes.members(1)))]

    def lower_bounds(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row, a lower bound on the least of cost(x) + multipliers . x, and the x that is least.

        Each row chooses its own x. With multipliers of 0 this is the wait-and-see problem.
        """
        own, width = self._own_rows, len(self.first_stage.names)
        multipliers = multipliers[self._workers.own(len(self.program))]
        if len(own) and (batches := own.batches) is not None:
            first = np.arange(width)
            priced = [
                batch.with_entries(first, batch.entries(first) + multipliers[batch.rows])
                for batch in batches
            ]
            alone = [batch.without_stages() for batch in priced]
            optima = solve_batches(alone, own.scaling, NO_DECISION, gap=_BOUND_GAP, columns=width)
            found = by_row(batches, [np.hstack([part.costs, part.points]) for part in optima])
        else:
            rows = list(zip(plain_rows(own.frame), multipliers, strict=True))
            bound = partial(plain_path.row_bound, own)
            found = np.array(ALONE.map(lambda row: bound(*row), rows, "bounding"))
        found = self._workers.joined(found.reshape(-1, 1 + width))
        return found[:, 0], found[:, 1:]

    def first_stage_costs(self) -> np.ndarray:
        """Rows by variables: their coefficients in the objective, or 0 on the plain path."""
        own, first = self._own_rows, np.arange(len(self.first_stage.names))
        if not len(own) or own.batches is None:
            return self._workers.joined(np.zeros((len(own), len(first))))
        return self._workers.joined(by_row(own.batches, [b.entries(first) for b in own.batches]))

    @cached_property
    def _own_rows(self) -> StochasticProgram:
        if self._workers.size == 1:
            return self.program
        return self.program.take(self._workers.own(len(self.program)))

    @cached_property
    def _own_branches(self) -> list[StochasticProgram]:
        """The subtrees below the root's children."""
        members, probabilities = self.program.nodes.members(1), self.program.probabilities
        own = [members[index] for index in self._workers.own(len(members))]
        return [
            self.program.take(rows, probabilities[rows] / probabilities[rows].sum()) for rows in own
        ]

    @cached_property
    def _sample(self) -> tuple[np.ndarray, StochasticProgram]:
        rows = telling_rows(self._own_rows.frame, _CONFIRMED_ROWS)
        return rows, self._own_rows.take(rows)


def solved_costs(
    program: StochasticProgram, decisions: np.ndarray, clock: Clock | None = None
) -> np.ndarray:
    """Rows by decisions, by a solver. `decisions` is rows by decisions by all staged variables.

    It may have a single row, for all. Otherwise equal rows must have equal decisions.
    """
    if not len(program):
        return np.empty((0, decisions.shape[1]))
    merged, place = program.distinct
    if len(decisions) > 1:
        decisions = decisions[np.unique(place, return_index=True)[1]]
    if (batches := merged.batches) is not None:
        optima = solve_batches(batches, merged.scaling, decisions, clock=clock)
        costs = by_row(batches, [found.costs for found in optima])
    else:
        each = np.broadcast_to(decisions, (len(merged), *decisions.shape[1:]))
        rows = list(zip(plain_rows(merged.frame), each, strict=True))
        solve = partial(plain_path.row_costs, merged, clock=clock)
        costs = np.array(ALONE.map(lambda row: solve(*row), rows, "evaluating"))
    refuse_unbounded(merged, costs.min(axis=1))
    return costs if merged is program else costs[place]


def refuse_unbounded(program: StochasticProgram, costs: np.ndarray) -> None:
    for position in np.flatnonzero(costs == -np.inf):
        row = plain_rows(program.frame.iloc[[position]])[0]
        raise SolveError(
            f"The second stage is unbounded in the row {row}. "
            "Check the objective's sense and the variables' bounds."
        )


def _closed_form_costs(program: StochasticProgram, decisions: np.ndarray) -> np.ndarray:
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


def _confirm(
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
