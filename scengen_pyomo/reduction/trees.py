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

from ..data.nodes import Nodes
from ..generators.trees.growing import Grower
from ..model.problem import Problem
from ..program.branches import Branches
from ..program.subtrees import Subtrees
from ..program.tree_form import Tree
from ..scenarios import ScenarioSet
from ..support.errors import ScengenError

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
        if _affordable(Tree.of(problem, plain), len(grower.leans) + 1):
            trees = [plain, *(grower.tree(branching, lean) for lean in grower.leans)]
            fine = Tree.of(problem, grower.tree([_FINE_CHILDREN, *branching[1:]]))
            return trees[int(np.argmin(_costs(fine, trees)))]
    return plain


def _affordable(tree: Tree, candidates: int) -> bool:
    work, paths = tree.evaluator.model.work, len(tree.scenarios)
    if not work.linear:
        return False
    searched = work.integer_recourse or tree.evaluator.first_stage.integer[tree.widths[0] :].any()
    each = replace(work, integer_recourse=bool(searched)).to_optimise
    branch = paths // tree.nodes.branching()[0]
    building = work.per_build * (candidates * paths + _FINE_CHILDREN * branch)
    seconds = candidates * (each(paths) + _FINE_CHILDREN * each(branch))
    return seconds + building <= _AFFORDABLE_SECONDS


def _costs(fine: Tree, trees: Sequence[ScenarioSet]) -> np.ndarray:
    """What each tree's first decision costs on the fine one. Ties go to the earliest."""
    branches, decisions, costs = Branches(fine, None), {}, np.full(len(trees), np.inf)
    for index, tree in enumerate(trees):
        nodes = Nodes.of(tree.values, fine.steps)
        whole = Subtrees(fine, branches.compiler, tree.values, nodes, tree.probabilities)
        cost, plans = whole.solve(np.arange(len(tree))[None], np.empty((1, 0)))
        if np.isfinite(cost[0]):
            decisions[index] = plans[0, 0, : fine.widths[0]]
    if decisions:
        firsts = np.array(list(decisions.values()))
        costs[list(decisions)] = fine.scenarios.probabilities @ branches.costs(firsts)
    costs[1:] += 1e-7 * np.abs(costs[1:])
    return costs
