"""A first stage's value on a tree: each branch of the root is solved with that stage held."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support.parallel import gathered, own_share
from .subtrees import Subtrees, compiler_for
from .tree_form import Tree


class Branches:
    """All ranks of `comm` must make the same calls. They share the branches."""

    def __init__(self, tree: Tree, comm: Any) -> None:
        frame, probabilities, members = (
            tree.scenarios.values,
            tree.scenarios.probabilities,
            tree.nodes.members(1),
        )
        self._comm, self._place = comm, np.argsort(np.concatenate(members))
        self._width = sum(tree.widths)
        own = members if comm is None else [members[i] for i in own_share(comm, len(members))]
        self.compiler = compiler = compiler_for(tree, frame)
        self._subtrees = [
            Subtrees(
                tree,
                compiler,
                frame.iloc[rows],
                tree.nodes.take(rows),
                probabilities[rows] / probabilities[rows].sum(),
            )
            for rows in own
        ]

    def costs(self, decisions: np.ndarray) -> np.ndarray:
        """Rows by decisions. A row has the mean cost of its branch."""
        parts = [
            np.tile(_solve(s, decisions)[0], (len(s.probabilities), 1)) for s in self._subtrees
        ]
        return self._by_row(np.vstack([np.empty((0, len(decisions))), *parts]))

    def plan(self, decision: np.ndarray) -> np.ndarray:
        parts = [_solve(subtree, decision[None])[1][0] for subtree in self._subtrees]
        return self._by_row(np.vstack([np.empty((0, self._width)), *parts]))

    def _by_row(self, part: np.ndarray) -> np.ndarray:
        return (part if self._comm is None else gathered(self._comm, part))[self._place]


def _solve(subtree: Subtrees, decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return subtree.solve(
        np.tile(np.arange(len(subtree.probabilities)), (len(decisions), 1)), decisions
    )
