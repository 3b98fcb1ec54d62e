"""Bundles: groups of scenarios, each of which is solved as one extensive form.

The more a bundle resembles the whole, the nearer its optimum is to the true one. So the rows are
sorted by what one decision costs in them, and dealt to the bundles in turn. In a tree, whole
subtrees are dealt, and a bundle holds only children of one node.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...data.nodes import Nodes
from ...model.first_stage import FirstStage
from ...program.stochastic_program import StochasticProgram
from ...support.threads import cached_property

_BUNDLE_SECONDS = (
    2.0  # What one bundle's solve should take, in the rough seconds of `WorkEstimate`.
)
_FEWEST_ROWS = 3  # Fewer cannot resemble the whole.


@dataclass(frozen=True, eq=False)
class Bundles:
    """`members` are each bundle's rows. The bundles must agree on the first `stages` stages."""

    program: StochasticProgram
    members: list[np.ndarray]
    stages: int

    def __len__(self) -> int:
        return len(self.members)

    @property
    def widths(self) -> list[int]:
        return self.program.widths[: self.stages]

    @cached_property
    def first_stage(self) -> FirstStage:
        """The variables to agree on."""
        return self.program.first_stage.take(slice(sum(self.widths)))

    @cached_property
    def probabilities(self) -> np.ndarray:
        return np.array([self.program.probabilities[rows].sum() for rows in self.members])

    @cached_property
    def nodes(self) -> Nodes:
        """The tree that has the bundles as its leaves."""
        firsts = np.array([rows[0] for rows in self.members])
        return Nodes(self.program.nodes.of_row[: self.stages]).take(firsts)

    def subprogram(self, bundle: int) -> StochasticProgram:
        rows = self.members[bundle]
        return self.program.take(
            rows, self.program.probabilities[rows] / self.probabilities[bundle]
        )

    def from_rows(self, values: np.ndarray) -> np.ndarray:
        """Each bundle's mean of values that are given by row."""
        sums = [self.program.probabilities[rows] @ values[rows] for rows in self.members]
        return np.array(sums) / self.probabilities[:, None]

    def node_means(self, values: np.ndarray) -> np.ndarray:
        """Bundles by variables: each value's mean over the bundles of its node."""
        means = []
        for stage, (start, end) in enumerate(pairwise(np.cumsum([0, *self.widths]))):
            by_node = self.nodes.means(stage, self.probabilities, values[:, start:end])
            means.append(by_node[self.nodes.of_row[stage]])
        return np.hstack(means)


def default_count(program: StochasticProgram, choices: int | None, cores: int) -> int:
    """The fewest bundles that are each quick to solve, rounded up to keep all cores busy.

    `choices` counts the decisions, where a bundle is solved by evaluating them all.
    """
    work, rows = program.work, len(program)
    size = rows
    while size > 1:
        seconds = work.to_optimise(size) if choices is None else choices * size * work.per_pair
        if seconds <= _BUNDLE_SECONDS:
            break
        size = min(size - 1, int(0.9 * size))
    most = math.ceil(rows / _FEWEST_ROWS)
    if (count := min(math.ceil(rows / size), most)) == 1:
        return min(2, rows)
    subtrees = next(size for size in _level_sizes(program) if size >= count)
    return min(cores * math.ceil(count / cores), subtrees, most)


def make_bundles(program: StochasticProgram, count: int, costs: np.ndarray) -> Bundles:
    """`count` bundles, or one for each row if there are fewer. `costs` has one for each row."""
    levels, count = program.nodes.with_leaves().of_row, min(count, len(program))
    stages = next(stage for stage, size in enumerate(_level_sizes(program), 1) if size >= count)
    subtree_of_row, tree = levels[stages], Nodes(levels)
    parents, weights = tree.parents(stages), program.probabilities
    subtree_costs = np.bincount(subtree_of_row, weights * costs) / np.bincount(
        subtree_of_row, weights
    )
    # Each parent gets one bundle, and each further one goes where the bundles are largest.
    children, per_parent = np.bincount(parents), np.ones(parents.max() + 1, dtype=np.int64)
    for _ in range(count - len(per_parent)):
        per_parent[np.argmax(children / per_parent)] += 1
    bundle_of_subtree, start = np.empty(len(parents), dtype=np.int64), 0
    for parent in dict.fromkeys(
        levels[stages - 1][tree.depth_first()].tolist()
    ):  # As mpi-sppy wants.
        own, hands = np.flatnonzero(parents == parent), per_parent[parent]
        rounds, place = np.divmod(np.arange(len(own)), hands)
        back_and_forth = np.where(rounds % 2, hands - 1 - place, place)
        bundle_of_subtree[own[np.argsort(subtree_costs[own], kind="stable")]] = (
            start + back_and_forth
        )
        start += hands
    return Bundles(program, Nodes(bundle_of_subtree[subtree_of_row][None]).members(0), stages)


def _level_sizes(program: StochasticProgram) -> list[int]:
    """How many nodes each level below the root has, down to the leaves."""
    return (program.nodes.with_leaves().of_row[1:].max(axis=1) + 1).tolist()
