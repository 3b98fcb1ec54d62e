"""Solving each bundle with multipliers w, and for PH with the proximal term too.

    minimise  cost(x) + w . x + sum over i of  rho_i / 2 (x_i - centre_i)^2

On arrays this goes straight to HiGHS, in threads, and needs no Pyomo model. The square is exact
for a binary variable, where it is linear. For the others it is piecewise linear.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...lp.big_m import optimise
from ...lp.highs import SMALL_MIP_OPTIONS, LinearProgram, load, open_highs, run
from ...lp.pyomo_solver import solver_options
from ...lp.result import INFEASIBLE, Result, Status
from ...model.problem import changed
from ...model.source import RowModel, with_objective
from ...model.stages import stage_variables
from ...program.extensive_form import extensive_form
from ...program.plain_path import solve_pyomo_form
from ...program.recourse import RecourseEvaluator
from ...support.clock import Clock
from ...support.parallel import Workers
from ..solution import Settings
from .bundles import Bundles

# Where the pieces of the square end, as multiples of how far its variable is expected to move.
_BREAKPOINTS = np.array([0, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 16, 256, 2**20])
# A bundle's solve may leave open this share of the gap that is asked for. While the whole run's
# gap is wider, it may leave this share of that, up to the loosest.
_GAP_SHARE, _LOOSEST_GAP = 0.25, 0.01
_PASS_SHARE = 0.8  # Of the time that is left, which one pass over integer bundles may take.


class Proximal(NamedTuple):
    """`centres` is bundles by variables. `reach` is how far each variable is expected to move."""

    rho: np.ndarray
    centres: np.ndarray
    reach: np.ndarray


class Subproblems:
    """The workers share the bundles, and each gets every answer.

    `choices` are all the decisions, where evaluating them is quicker than a search.
    """

    def __init__(
        self, bundles: Bundles, choices: np.ndarray | None, settings: Settings, workers: Workers
    ) -> None:
        self.bundles, self._choices, self._workers = bundles, choices, workers
        self._asked, self._own, self.open_gap = settings.gap, settings.solver_options, math.inf
        self._on_arrays = bundles.program.batches is not None
        self._by_highs = "highs" in bundles.program.problem.solver
        self._program = cache(self._linear_program)
        self._tables: dict[int, list[float]] = {}
        self._starts: dict[tuple[int, bool], Any] = {}

    def solve(
        self,
        multipliers: np.ndarray,
        clock: Clock,
        proximal: Proximal | None = None,
        excluded: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """By bundle, a lower bound and the best x, which is NaN where none was found.

        `excluded` are binary decisions that no bundle may take.
        """
        width = multipliers.shape[1]
        excluded = np.empty((0, width)) if excluded is None else excluded
        # An integer solve gives a bound even if it is cut short, so each gets a part of the time.
        turns = math.ceil(len(self.bundles) / self._workers.cores)
        seconds = _PASS_SHARE * clock.left / turns

        def solve(bundle: int) -> np.ndarray:
            if not clock.left:
                found = Result(Status.TIME_LIMIT)
            elif self._choices is not None:
                found = self._enumerate(bundle, multipliers[bundle], proximal, excluded, clock)
            elif self._on_arrays:
                part = replace(clock, limit=min(clock.limit, clock.seconds + seconds))
                found = self._by_arrays(
                    bundle, multipliers[bundle], proximal, excluded, clock, part
                )
            else:
                found = self._by_pyomo(bundle, multipliers[bundle], clock)
            point = np.full(width, np.nan) if found.point is None else found.point.ravel()[:width]
            return np.append(found.bound, point)

        bundles = range(len(self.bundles))
        found = np.array(
            self._workers.map(solve, bundles, threads=self._on_arrays, slow=self.is_slow)
        )
        return found[:, 0], found[:, 1:]

    @property
    def is_slow(self) -> bool:
        """Whether a pass over the bundles' Pyomo models pays for worker processes."""
        return self.bundles.program.work.to_optimise(len(self.bundles.program)) > 1

    @property
    def _gap(self) -> float:
        return _GAP_SHARE * max(self._asked, min(self.open_gap, _LOOSEST_GAP))

    def _linear_program(self, bundle: int) -> LinearProgram:
        form = extensive_form(self.bundles.subprogram(bundle), scaled=False)
        assert form is not None
        return form.program

    def _by_arrays(
        self,
        bundle: int,
        multipliers: np.ndarray,
        proximal: Proximal | None,
        excluded: np.ndarray,
        clock: Clock,
        part: Clock,
    ) -> Result:
        program, count = self._program(bundle), len(self.bundles.members[bundle])
        own_columns, cost = len(program.cost), program.cost.copy()
        cost[: len(multipliers)] += count * multipliers  # As the extensive form's costs are.
        program = replace(program, cost=cost)
        if proximal is not None:
            program = _with_squares(
                program, count * proximal.rho, proximal.centres[bundle], proximal.reach
            )
        if len(excluded):
            ways = 1 - 2 * excluded
            program = program.with_rows(ways, 1 + (ways * excluded).sum(axis=1), np.inf)
        key, options = (bundle, proximal is None), dict(self._own) if self._by_highs else {}
        if program.integer.any():
            options = SMALL_MIP_OPTIONS | {"mip_rel_gap": self._gap} | options
            found = optimise(
                program, options, part, None if proximal is None else self._starts.get(key)
            )
            self._starts[bundle, False] = None if found.point is None else found.point[:own_columns]
        else:
            solver = open_highs({"time_limit": clock.left} | options)
            load(solver, program)
            if key in self._starts:
                solver.setBasis(self._starts[key])
            found = run(solver, False)
            if found.status == Status.OPTIMAL:
                self._starts[key] = solver.getBasis()
        return replace(found, bound=found.bound / count)

    def _enumerate(
        self,
        bundle: int,
        multipliers: np.ndarray,
        proximal: Proximal | None,
        excluded: np.ndarray,
        clock: Clock,
    ) -> Result:
        """Each decision is evaluated once, and all later solves only look it up."""
        assert self._choices is not None
        choices, table = self._choices, self._tables.setdefault(bundle, [])
        if len(table) < len(choices):
            evaluator = RecourseEvaluator(program := self.bundles.subprogram(bundle))
            while len(table) < len(choices):
                if not clock.left:
                    return Result(Status.TIME_LIMIT)
                table.append(program.probabilities @ evaluator.costs(choices[[len(table)]])[:, 0])
        costs = table + choices @ multipliers
        if proximal is not None:
            costs += (choices - proximal.centres[bundle]) ** 2 @ proximal.rho / 2
        for decision in excluded:
            costs[(choices == decision).all(axis=1)] = np.inf
        best = float(costs.min())
        return (
            Result(Status.OPTIMAL, best, best, choices[np.argmin(costs)])
            if best < np.inf
            else INFEASIBLE
        )

    def _by_pyomo(self, bundle: int, multipliers: np.ndarray, clock: Clock) -> Result:
        """On the plain path this gives the bound, and mpi-sppy solves with the proximal term."""
        program = self.bundles.subprogram(bundle)
        problem = program.problem

        def add_multipliers(built: RowModel) -> None:
            variables = (
                variable for stage in stage_variables(problem, built) for variable in stage
            )
            terms = sum(w * x for w, x in zip(multipliers.tolist(), variables, strict=False))
            with_objective(built, built.objective.expr + built.sign * terms)

        options = solver_options(problem.solver, self._gap, clock, self._own)
        return solve_pyomo_form(
            replace(program, problem=changed(problem, add_multipliers)), options
        )


def _with_squares(
    program: LinearProgram, rho: np.ndarray, centre: np.ndarray, reach: np.ndarray
) -> LinearProgram:
    """With rho / 2 (x - centre)^2 for the leading variables, less its constant.

    x - centre is a sum of pieces up and pieces down, and each piece costs more than the last.
    """
    binary, cost = program.binary[: len(rho)], program.cost.copy()
    cost[: len(rho)] += binary * rho * (0.5 - centre)
    if not len(others := np.flatnonzero(~binary)):
        return replace(program, cost=cost)
    ends = reach[others, None] * _BREAKPOINTS
    slopes = np.tile(rho[others, None] * (ends[:, :-1] + ends[:, 1:]) / 2, 2)
    lengths = np.diff(ends)
    lengths[:, -1] = np.inf
    each, ways = sparse.eye_array(len(others)), np.repeat([[-1.0, 1.0]], lengths.shape[1], axis=1)
    own = sparse.eye_array(len(cost), format="csr")[others]
    return replace(
        program,
        cost=np.append(cost, slopes),
        low=np.append(program.low, np.zeros(slopes.size)),
        high=np.append(program.high, np.tile(lengths, 2)),
        integer=np.append(program.integer, np.zeros(slopes.size, dtype=bool)),
        row_low=np.append(program.row_low, centre[others]),
        row_high=np.append(program.row_high, centre[others]),
        matrix=sparse.block_array(
            [[program.matrix, None], [own, sparse.kron(each, ways)]], format="csr"
        ),
    )
