"""A few rows that keep the constraints that hold on average.

Ten equal scenarios cannot show one day in twenty. So the problem is first solved on all rows, and
the scenarios are chosen to make that decision optimal for them too. They are the rows that bind it,
a row that stands for those missed, and rows that match the costs, the subgradients and the levels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from ..algorithms.ef import optimum
from ..data.features import row_features
from ..data.table import Table, distinct_rows
from ..generators.matching import select
from ..generators.method import Request, SetMaker
from ..lp.batches import Blocks, by_row
from ..lp.result import Status
from ..program.averages import Shared, duals_of, on_arrays, share_allowances
from ..program.chance import chance_constraints
from ..program.diagnosis import no_solution
from ..program.extensive_form import compiled_form
from ..program.stochastic_program import StochasticProgram
from ..scenarios import ScenarioSet
from ..support.errors import ScengenError
from ..support.tolerances import AGREEMENT_TOLERANCE
from .training import thinned

_MOST_ROWS = 5_000
_TRIES = 6
_BINDING = 20  # A row binds if its subgradient is this many times the mean of the ordinary rows'.
_ORDINARY_SHARE = 0.9
_EXACT_WEIGHT, _KEEPING_WEIGHT = 1e6, 0.1  # Beside 1 for the costs and the subgradients.
_LEAST_SHARE = 0.01  # Of an equal probability.
_MARGIN = 1.02  # A binding row's probability, over what a chance constraint may miss.
_CLOSE_ENOUGH = 1e-3


@dataclass(frozen=True, eq=False)
class _Optimum:
    """What each row does at the optimal decision.

    Attributes:
        outcomes: Rows by their cost and their subgradient, standardised.
        excesses: Rows by averages, in the same way.
        binding: The rows that hold the decision up, the most important first.
        missed: For each chance constraint, the rows that it misses.
        floor: The probability that no chance constraint can afford to miss.
    """

    cost: float
    outcomes: np.ndarray
    excesses: np.ndarray
    binding: np.ndarray
    missed: list[np.ndarray]
    floor: float


def maker_for_averages(request: Request, rng: np.random.Generator, effort: float = 1.0) -> SetMaker:
    """`effort` is the share of the usual number of sets to try."""
    table, pinned = thinned(request.table, _MOST_ROWS, request.pinned, rng)
    program = on_arrays(request.model.on(table.frame, table.weights))
    tries = math.ceil(effort * _TRIES)
    return partial(_best_set, program, table, pinned, _optimum_of(program), tries)


def _optimum_of(program: StochasticProgram) -> _Optimum:
    found = optimum(program)
    if found.decision is None:
        statuses = {math.inf: Status.INFEASIBLE, -math.inf: Status.UNBOUNDED}
        raise no_solution(statuses.get(found.cost, Status.ITERATION_LIMIT))
    shared = share_allowances(program, found.decision[None])
    if shared is None or len(shared.rows) < len(program):
        raise no_solution(Status.INFEASIBLE)
    slopes, weights = _subgradients(shared), program.probabilities
    sizes = np.abs(slopes * program.scaling.variable_units(program.first_stage.names)).sum(axis=1)
    ordinary = np.sort(sizes)[: math.ceil(_ORDINARY_SHARE * len(sizes))].mean()
    ranked = np.argsort(-sizes * weights, kind="stable")
    binding = ranked[sizes[ranked] > _BINDING * ordinary]
    slopes[binding] = 0  # A hard constraint's dual does not depend on its row's probability.
    chances = chance_constraints(program, compiled_form(program))
    missed = [np.flatnonzero(shared.values([c.binary])[:, 0] == c.missed) for c in chances]
    floors = [_MARGIN * chance.allowance / chance.sizes.sum() for chance in chances]
    excesses = shared.values([average.excess for average in program.averages])
    outcomes = _standardised(np.column_stack([shared.costs(), slopes]), weights)
    excesses = _standardised(excesses, weights)
    return _Optimum(found.cost, outcomes, excesses, binding, missed, max(floors, default=0.0))


def _subgradients(shared: Shared) -> np.ndarray:
    """Rows by first-stage variables: those of the second stage's cost, with the averages priced."""
    batches, duals = shared.program.batches or [], duals_of(shared, free_first_stage=True)
    if duals is None:
        return np.zeros((len(shared.rows), batches[0].pattern.first))
    slopes = [
        Blocks.of(batch).slopes(batch, own[:, batch.pattern.recourse])
        for batch, own in zip(batches, duals.by_batch, strict=True)
    ]
    return by_row(batches, slopes)


def _best_set(
    program: StochasticProgram,
    table: Table,
    pinned: np.ndarray,
    best: _Optimum,
    tries: int,
    size: int,
    rng: np.random.Generator,
) -> ScenarioSet:
    """Of a few sets, the one whose decision comes nearest to the levels, and then costs least."""
    tried = []
    for attempt in range(tries):
        rows, probabilities = _one_set(table, pinned, best, size, rng, with_missed=attempt % 2 == 0)
        merit = _merit(program, rows, probabilities) if tries > 1 else (0.0, 0.0)
        tried.append((merit, attempt, rows, probabilities))
        if merit <= (0.0, best.cost + _CLOSE_ENOUGH * abs(best.cost)):
            break
    *_, rows, probabilities = min(tried)
    scenarios = ScenarioSet(table.frame.iloc[rows], probabilities, missing="keep")
    scenarios._method = "selection"
    return scenarios


def _one_set(
    table: Table,
    pinned: np.ndarray,
    best: _Optimum,
    size: int,
    rng: np.random.Generator,
    *,
    with_missed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and probabilities. Unless `with_missed`, it is left to the matching to show a miss."""
    # An extreme row stands for the missed ones, so that covering it is not the cheaper way.
    distances = np.linalg.norm(row_features(table, np.arange(len(table))), axis=1)
    extreme = [
        rows[np.argmax(distances[rows])] for rows in best.missed if len(rows) and with_missed
    ]
    room = size - (size < len(table)) * max(1, size // 5)
    kept = pd.unique(np.concatenate([pinned, best.binding[:1], extreme, best.binding]).astype(int))
    kept = kept[: max(room, len(pinned))]
    chosen = select(table, size, np.hstack([best.outcomes, best.excesses]), kept, rng)
    firsts, group = distinct_rows(pd.concat([table.frame, chosen.values]))
    rows = firsts[group[len(table) :]]
    if len(rows) == len(firsts):  # They are the data's own distribution.
        return rows, chosen.probabilities
    # Equal rows may differ in whether they are missed, so each takes the part it was kept for.
    stands_for = dict(zip(firsts[group[kept]][::-1].tolist(), kept[::-1].tolist(), strict=True))
    rows = np.array([stands_for.get(row, row) for row in rows.tolist()])
    least = np.full(len(rows), _LEAST_SHARE / len(rows))
    binding = np.isin(rows, best.binding)
    least[binding] = np.maximum(least[binding], min(best.floor, _ORDINARY_SHARE / len(rows)))
    return rows, _calibrated(best, rows, chosen.probabilities, least)


def _calibrated(
    best: _Optimum, rows: np.ndarray, probabilities: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Probabilities near these, under which the optimal decision has the levels of all rows."""
    exact = np.vstack([np.ones(len(rows)), best.excesses[rows].T])
    exact[1:][np.ptp(exact[1:], axis=1) == 0] = 0  # No probabilities could give that level.
    system = np.vstack(
        [_EXACT_WEIGHT * exact, best.outcomes[rows].T, _KEEPING_WEIGHT * np.eye(len(rows))]
    )
    target = np.zeros(len(system))
    target[0], target[-len(rows) :] = _EXACT_WEIGHT, _KEEPING_WEIGHT * probabilities
    found = lsq_linear(system, target, (least, np.inf), method="bvls").x
    return found / found.sum()


def _merit(
    program: StochasticProgram, rows: np.ndarray, probabilities: np.ndarray
) -> tuple[float, float]:
    """How far the set's decision misses the levels on all rows, and what it costs there."""
    try:
        decision = optimum(program.take(rows, probabilities)).decision
        shared = None if decision is None else share_allowances(program, decision[None])
    except ScengenError:
        shared = None
    if shared is None or len(shared.rows) < len(program):
        return math.inf, math.inf
    excesses = shared.values([average.excess for average in program.averages])
    sizes = np.abs(excesses).mean(axis=0) + np.finfo(float).tiny
    missed_by = float((program.probabilities @ excesses / sizes) @ shared.unmet)
    return missed_by * (missed_by > AGREEMENT_TOLERANCE), float(
        program.probabilities @ shared.costs()
    )


def _standardised(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a mean of 0 and a variance of 1. One that varies only by rounding becomes 0."""
    centred = columns - weights @ columns
    spread = np.sqrt(weights @ centred**2)
    return centred / np.where(
        spread > AGREEMENT_TOLERANCE * np.abs(columns).max(axis=0), spread, np.inf
    )
