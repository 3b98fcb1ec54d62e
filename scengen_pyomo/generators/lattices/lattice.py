"""A Markov lattice, and the two that a table gives as it is: a tree, and independent stages."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.features import row_features
from ...data.nodes import Nodes, Steps
from ...data.table import Table, distinct_rows
from ...support.tolerances import PROBABILITY_TOLERANCE, SAME_VALUE
from ..trees.children import clusters
from .scores import scored, telling_score
from .tracking import Outlook, Tracker

# As for the notice that a tree gives foresight: a few paths may well end early.
_TOLERATED_FORESIGHT = 1 / 3
# A node with one future is taken to know it, unless so many rows show that it is certain.
_ROWS_FOR_CERTAINTY = 5
# An even branching beyond this is rather a balanced sample of raw paths.
_MOST_TYPED_CHILDREN = 6
_PROBABILITY_DIGITS = 10
_MOST_WIDENING = 1.5


@dataclass(frozen=True, eq=False)
class Lattice:
    """A few nodes in each stage, from the root on, and the probabilities of moving among them.

    Attributes:
        values: By stage, a row for each node: the stage's columns, and earlier ones that it needs.
        transitions: For each stage but the last, its nodes by the next stage's.
        tracker: Places a real history in the lattice.
    """

    values: Sequence[pd.DataFrame]
    transitions: Sequence[np.ndarray]
    tracker: Tracker

    def walk(self, levels: np.ndarray, first: np.ndarray | None = None) -> np.ndarray:
        """Paths by the last stages: the nodes that these numbers between 0 and 1 lead to.

        `first` has the probabilities of each path's first step, where that is not from the root.
        """
        start, nodes = len(self.values) - levels.shape[1], np.zeros(levels.shape, dtype=np.int64)
        for step in range(levels.shape[1]):
            if step:
                rows = self.transitions[start + step - 1][nodes[:, step - 1]]
            else:
                rows = np.ones((len(levels), 1)) if first is None else first
            reached = np.cumsum(rows, axis=1)
            nodes[:, step] = (reached <= levels[:, [step]] * reached[:, -1:]).sum(axis=1)
        return nodes

    def all_paths(self, most: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Every path's nodes and probability, or None if there are more than `most`."""
        nodes, probabilities = np.zeros((1, 1), dtype=np.int64), np.ones(1)
        for matrix in self.transitions:
            path, following = np.nonzero(matrix[nodes[:, -1]])
            if len(path) > most:
                return None
            probabilities = probabilities[path] * matrix[nodes[path, -1], following]
            nodes = np.column_stack([nodes[path], following])
        return nodes, probabilities

    def rows(self, nodes: np.ndarray) -> pd.DataFrame:
        """The columns of the last stages along these paths. A column is its own stage's."""
        start, columns = len(self.values) - nodes.shape[1], dict[Hashable, object]()
        for values, own in zip(self.values[start:], nodes.T, strict=True):
            for name, cells in values.items():
                columns.setdefault(name, cells.array[own])
        return pd.DataFrame(columns, index=range(len(nodes)))


def latin_levels(count: int, stages: int, rng: np.random.Generator) -> np.ndarray:
    """Paths by stages, for `Lattice.walk`: a Latin hypercube."""
    return (rng.random((count, stages)).argsort(axis=0) + rng.random((count, stages))) / count


def is_tree(table: Table, steps: Steps) -> bool:
    """Whether the rows share their histories: evenly, or so that hardly a row knows its future.

    Raw paths of counts share some too. So rows of equal weight must leave no such row at all.
    """
    nodes = Nodes.of(table.frame, steps)
    sizes, leaves = [np.bincount(level) for level in nodes.of_row], nodes.firsts(len(steps))
    even = not any(map(np.ptp, sizes)) and max(nodes.branching()) <= _MOST_TYPED_CHILDREN
    if even and any(1 < len(own) < len(leaves) for own in sizes):
        return True
    tolerated = _TOLERATED_FORESIGHT if np.ptp(table.weights) > PROBABILITY_TOLERANCE else 0
    varying = [stage for stage, names in enumerate(steps) if _varies(table.frame[list(names)])]
    last = max(varying, default=0)  # The nodes from which the last uncertain step is taken.
    alone = (np.bincount(nodes.of_row[last][leaves]) == 1) & (sizes[last] < _ROWS_FOR_CERTAINTY)
    return not last or nodes.probabilities(last, table.weights)[alone].sum() <= tolerated


def _varies(frame: pd.DataFrame) -> bool:
    return len(distinct_rows(frame)[0]) > 1


def tree_lattice(table: Table, steps: Steps, remembered: Steps, most: int) -> Lattice | None:
    """The tree, with nodes merged that have the same values and the same future.

    `remembered` has the earlier columns that each step needs. None if a stage keeps over `most`.
    """
    frame, nodes = table.frame, Nodes.of(table.frame, steps)
    values, transitions, future = list[pd.DataFrame](), list[np.ndarray](), None
    for stage in range(len(steps), -1, -1):
        names = [*steps[stage - 1], *remembered[stage - 1]] if stage else []
        own = frame[names].iloc[nodes.firsts(stage)]
        keys = distinct_rows(own)[1][:, None]
        if future is not None:
            keys = np.hstack([keys, future.round(_PROBABILITY_DIGITS)])
        firsts, merged = distinct_rows(pd.DataFrame(keys))
        if len(firsts) > most:
            return None
        values.insert(0, own.iloc[firsts].reset_index(drop=True))
        if future is not None:
            transitions.insert(0, future[firsts])
        if stage:
            future = np.zeros((len(nodes.firsts(stage - 1)), len(firsts)))
            reached = nodes.probabilities(stage, table.weights)
            np.add.at(future, (nodes.parents(stage), merged), reached)
            future /= future.sum(axis=1, keepdims=True)
    outlooks = []
    for seen, own, matrix in zip([[], *steps], values, transitions, strict=False):
        scores = [telling_score(own[name]) for name in seen]
        anchors = scored(scores, own)
        width = anchors.shape[1]
        no_tilts = np.zeros((width, matrix.shape[1]))
        outlooks.append(Outlook(scores, seen, np.eye(width), anchors, matrix, no_tilts))
    return Lattice(values, transitions, Tracker(outlooks, tree=True))


def independent_lattice(table: Table, steps: Steps, most: int) -> Lattice:
    """Each stage's distinct rows, whatever came before. Over `most` of them are clustered."""
    values, probabilities = [pd.DataFrame(index=[0])], []
    for names in steps:
        own = table.frame[list(names)]
        firsts, node = distinct_rows(own)
        if len(firsts) > most:
            points = row_features(Table(own, table.weights), np.arange(len(own)))
            node = clusters(points, table.weights, most)
        few = len(firsts) <= most
        nodes = own.iloc[firsts] if few else node_values(own, table.weights, node)
        values.append(nodes.reset_index(drop=True))
        probabilities.append(np.bincount(node, table.weights))
    transitions = [np.tile(p, (len(own), 1)) for own, p in zip(values, probabilities, strict=False)]
    return Lattice(values, transitions, Tracker([Outlook.fixed(p) for p in probabilities]))


def node_values(frame: pd.DataFrame, weights: np.ndarray, node: np.ndarray) -> pd.DataFrame:
    """A row of valid values for each cluster of rows.

    Numbers are the clusters' means, moved apart to make up for the spread within the clusters.
    Counts and flags then take values that occur. A label, or being missing, goes by majority.
    """
    probabilities, columns = np.bincount(node, weights), {}
    for name, cells in frame.items():
        codes, levels = pd.factorize(cells, use_na_sentinel=False)
        if cells.dtype.kind not in "biuf" or len(levels) == 1:
            votes = pd.Series(weights).groupby([node, codes]).sum()
            columns[name] = levels.array[[code for _, code in votes.groupby(level=0).idxmax()]]
            continue
        numbers = cells.to_numpy(dtype=float, na_value=np.nan)
        there = ~np.isnan(numbers)
        shares = np.bincount(node, weights * there)
        kept = shares >= probabilities / 2
        sums = np.bincount(node, weights * np.nan_to_num(numbers))
        found = np.full(len(kept), np.nan)
        if kept.any():
            found[kept] = _valid(
                sums[kept] / shares[kept], shares[kept], numbers[there], weights[there]
            )
        columns[name] = pd.Series(found).astype(cells.dtype if kept.all() else float)
    return pd.DataFrame(columns, index=range(len(probabilities)))


def _valid(
    means: np.ndarray, probabilities: np.ndarray, numbers: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The clusters' means, with the spread and the kind of values that `numbers` have."""
    centre, levels = np.average(means, weights=probabilities), np.unique(numbers)
    between = np.average((means - centre) ** 2, weights=probabilities)
    total = np.average((numbers - centre) ** 2, weights=weights)
    widening = min(np.sqrt(total / between), _MOST_WIDENING) if between else 1
    found = centre + widening * (means - centre)
    found += centre - np.average(found.clip(levels[0], levels[-1]), weights=probabilities)
    found = found.clip(levels[0], levels[-1])
    if (levels % 1).any() and len(levels) > len(means):
        return found
    owed = 0.0  # What rounding has taken from the mean so far. The next nodes make it up.
    for node in np.argsort(-probabilities, kind="stable"):
        closest = levels[np.abs(levels - means[node]).argmin()]
        if abs(closest - means[node]) > SAME_VALUE * np.ptp(levels):
            above = np.searchsorted(levels, found[node])
            beside = levels[max(above - 1, 0) : above + 1]
            closest = beside[np.abs(beside - found[node] - owed / probabilities[node]).argmin()]
        owed += probabilities[node] * (means[node] - closest)
        found[node] = closest
    return found
