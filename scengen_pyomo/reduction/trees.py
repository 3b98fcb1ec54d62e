"""Of several trees that fit the data alike, the one whose first decision is best.

A linear model's first decision tends to sit on one of the root's few children, so where those
fall matters. The candidates differ in that, and a tree with many more children judges them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..generators.trees.growing import Grower
from ..model.problem import Problem
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..program.subtrees import solve_tree
from ..scenarios import ScenarioSet
from ..support.errors import ScengenError
from ..support.tolerances import SOLVER_FEASIBILITY

_FINE_CHILDREN = 24
# In the rough seconds of `WorkEstimate`.
_AFFORDABLE_SECONDS = 5.0
_MOST_LEAVES = 300


def best_tree(grower: Grower, branching: Sequence[int], problem: Problem) -> ScenarioSet:
    """The plain tree where the root has enough children, or the model is slow or not linear."""
    plain = grower.tree(branching)
    if (
        not (grower.leans and 1 < branching[0] <= _FINE_CHILDREN / 3)
        or math.prod(branching) > _MOST_LEAVES
    ):
        return plain
    with suppress(ScengenError):  # What is wrong with the model shows when it is solved.
        if _affordable(StochasticProgram.of(problem, plain.values), len(grower.leans) + 1):
            trees = [plain, *(grower.tree(branching, lean) for lean in grower.leans)]
            wide = grower.tree([_FINE_CHILDREN, *branching[1:]])
            fine = StochasticProgram.of(problem, wide.values, wide.probabilities)
            return trees[int(np.argmin(_costs(fine, trees)))]
    return plain


def _affordable(tree: StochasticProgram, candidates: int) -> bool:
    work, paths = tree.work, len(tree)
    if not work.on_arrays:
        return False
    searched = work.integer_recourse or tree.first_stage.integer[tree.widths[0] :].any()
    each = replace(work, integer_recourse=bool(searched)).to_optimise
    branch = paths // tree.nodes.branching()[0]
    building = work.per_build * (candidates * paths + _FINE_CHILDREN * branch)
    seconds = candidates * (each(paths) + _FINE_CHILDREN * each(branch))
    return seconds + building <= _AFFORDABLE_SECONDS


def _costs(fine: StochasticProgram, trees: Sequence[ScenarioSet]) -> np.ndarray:
    """What each tree's first decision costs on the fine one. Ties go to the earliest."""
    decisions, costs = {}, np.full(len(trees), np.inf)
    for index, tree in enumerate(trees):
        cost, plans = solve_tree(fine.on(tree.values, tree.probabilities), np.empty((1, 0)))
        if np.isfinite(cost[0]):
            decisions[index] = plans[0, 0, : fine.widths[0]]
    if decisions:
        firsts = np.array(list(decisions.values()))
        costs[list(decisions)] = fine.probabilities @ RecourseEvaluator(fine).costs(firsts)
    costs[1:] += SOLVER_FEASIBILITY * np.abs(costs[1:])
    return costs
