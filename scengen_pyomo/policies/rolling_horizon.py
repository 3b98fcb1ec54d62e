"""Following a tree's plan on rows: each stage is solved again from what has been seen so far."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cache

import numpy as np
import pandas as pd

from ..data.nodes import Nodes
from ..generators.trees.subtree_forecast import SubtreeForecast
from ..model.stages import steps_for
from ..program.subtrees import Subtrees, compiler_for
from ..program.tree_form import Tree
from ..support.errors import ModelError
from ..support.runtime import one_blas_thread, progress

_HISTORIES_AT_A_TIME = 2_000
_TRACED_HISTORIES = 200


def follow(tree: Tree, first: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """Rows by the variables of all stages but the last, in the solver's units.

    A row has NaN from the stage on in which no feasible decision was found.
    """
    steps, ends = steps_for(tree.staged, tree.scenarios.values), np.cumsum(tree.widths)
    nodes, plan = Nodes.of(frame, tree.steps), np.full((len(frame), ends[-1]), np.nan)
    plan[:, : ends[0]] = first
    is_computed = _computed_columns(tree)
    with one_blas_thread():
        for stage in progress("following", range(1, len(steps))):
            rows = nodes.firsts(stage)
            # Nothing below this line is given a column that has yet to be seen.
            seen = frame[[name for names in steps[:stage] for name in names]].iloc[rows]
            outlook = SubtreeForecast(tree.scenarios, steps, stage, seen, is_computed)
            decided = _decide(tree, outlook, plan[rows, : ends[stage - 1]], tree.widths[stage])
            plan[:, ends[stage - 1] : ends[stage]] = decided[nodes.of_row[stage]]
    whole = tree.evaluator.first_stage.integer
    return np.where(whole, plan.round(), plan)


def _computed_columns(tree: Tree) -> Callable[[Hashable], bool]:
    """Whether the model does nothing but arithmetic with a column. It is traced once, if asked."""
    compiler = cache(lambda: compiler_for(tree, tree.scenarios.values, eager=True))
    return lambda name: (found := compiler()) is not None and found.only_computes_with(name)


def _decide(tree: Tree, outlook: SubtreeForecast, held: np.ndarray, width: int) -> np.ndarray:
    decided, start = np.full((len(held), width), np.nan), held.shape[1]
    waiting = np.flatnonzero(~np.isnan(held).any(axis=1))
    if not len(waiting):
        return decided
    sample = outlook.futures(waiting[:: -(-len(waiting) // _TRACED_HISTORIES)], 0)
    try:
        compiler = compiler_for(tree, pd.concat([futures.paths for futures in sample]))
    except ModelError:
        compiler = compiler_for(tree, tree.scenarios.values)
    for attempt in range(outlook.attempts):
        for begin in range(0, len(waiting), _HISTORIES_AT_A_TIME):
            for futures in outlook.futures(waiting[begin : begin + _HISTORIES_AT_A_TIME], attempt):
                own = futures.histories
                trees = Subtrees(tree, compiler, futures.paths, futures.nodes, futures.shares)
                places = np.arange(len(futures.paths)).reshape(len(own), -1)
                try:
                    costs, plans = trees.solve(places, held[own], checked=False)
                except ModelError:
                    if attempt:
                        raise
                    continue  # The model takes no values but those that occur.
                solved = np.isfinite(costs)
                decided[own[solved]] = plans[solved, 0, start : start + width]
        waiting = waiting[np.isnan(decided[waiting, 0])]
    return decided
