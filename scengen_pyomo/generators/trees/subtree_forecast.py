"""What a tree expects after a history that need not be one of its own.

A history that is a node's has that node's subtree. Any other has the nearest node's, moved by
what the tree's nodes together say that the difference implies. No other data is used.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.nodes import Nodes, Steps
from ...scenarios import ScenarioSet
from ...support.tolerances import LARGEST_EXACT_INTEGER, SAME_VALUE

# A value this many of the tree's standard deviations out shows that the tree does not span it.
_FAR_OUT = 2.5
_FEW_LEVELS = 6
_SINGLE_PATHS = 5
_FEW_CHILDREN = 4
_MOST_PATHS = 200
# The share of the children's variance that is taken to lie within each.
_WITHIN_CHILD = 0.2


@dataclass(frozen=True, eq=False)
class Futures:
    """For each of `histories`, a tree with these `nodes` and `shares`. `paths` has them all."""

    histories: np.ndarray
    paths: pd.DataFrame
    nodes: Nodes
    shares: np.ndarray


class SubtreeForecast:
    """The futures that a tree gives each history, once the first `stage` steps have been seen."""

    attempts = 2 + _SINGLE_PATHS

    def __init__(
        self,
        tree: ScenarioSet,
        steps: Steps,
        stage: int,
        seen: pd.DataFrame,
        is_computed: Callable[[Hashable], bool],
    ) -> None:
        self._frame, self._shares = tree.values, tree.probabilities
        self._stage, self._seen = stage, seen
        self._all = Nodes.of(tree.values, steps)
        self._nodes = Nodes(self._all.of_row[:-1])
        self._members = self._nodes.members(stage)
        self._amounts = [
            name
            for names, nodes in zip(steps[stage:], self._all.of_row[stage + 1 :], strict=True)
            for name in names
            if _is_amount(tree.values[name], len(np.unique(nodes)), is_computed)
        ]
        self._values = tree.values[self._amounts].to_numpy(dtype=float)
        centred = self._values - self._shares @ self._values
        self._spreads = np.sqrt(self._shares @ centred**2)
        means = self._nodes.means(stage, self._shares, centred / self._spreads)
        own = tree.values.iloc[self._nodes.firsts(stage)]
        reached = self._nodes.probabilities(stage, self._shares)
        self._nearest, moves = _matched(own, reached, means, seen, steps[:stage])
        self._moves = moves * self._spreads
        both = pd.concat([own[seen.columns], seen], ignore_index=True)
        node = Nodes.of(both, [list(seen.columns)]).of_row[1][len(own) :]
        self._exact = node < len(own)
        self._nearest[self._exact] = node[self._exact]

    def futures(self, histories: np.ndarray, attempt: int) -> Iterator[Futures]:
        """Yield the histories' subtrees. Later attempts, for infeasible models, ask for less."""
        plain = self._exact[histories] | (attempt > 0)
        keys = pd.DataFrame({"node": self._nearest[histories], "plain": plain})
        for (node, as_it_is), own in keys.groupby(["node", "plain"]).indices.items():
            rows, some = self._members[node], histories[own]
            if attempt > 1:
                likeliest = np.argsort(-self._shares[rows], kind="stable")
                rows = rows[likeliest[attempt - 2 : attempt - 1]]
            if not len(rows):
                continue
            nodes, shares = self._nodes.take(rows), self._shares[rows] / self._shares[rows].sum()
            if as_it_is:
                yield Futures(some, self._paths(some, rows, None), nodes, shares)
                continue
            values, parts = self._spread(rows, shares)
            copies, copy = len(values), np.repeat(np.arange(len(values)), len(rows))
            levels = np.tile(nodes.of_row, copies)
            later = levels[self._stage + 1 :]
            later += copy * (later.max(axis=1, initial=0)[:, None] + 1)
            moved = values.reshape(len(copy), -1) + self._moves[some, None]
            paths = self._paths(some, np.tile(rows, copies), moved)
            yield Futures(some, paths, Nodes(levels), np.kron(parts, shares))

    def _spread(self, rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Copies by rows by amounts, and the copies' shares. Means and covariances are kept.

        Each child stands for a range of values, so it becomes a small image of all the children.
        """
        values, nodes, stage = self._values[rows], self._all.take(rows), self._stage + 1
        away = nodes.means(stage, shares, values - shares @ values)
        if len(away) > _FEW_CHILDREN or len(away) * len(rows) > _MOST_PATHS or not away.size:
            return values[None], np.ones(1)
        inward = (np.sqrt(1 - _WITHIN_CHILD) - 1) * away[nodes.of_row[stage]]
        copies = values + inward + np.sqrt(_WITHIN_CHILD) * away[:, None]
        return copies, nodes.probabilities(stage, shares)

    def _paths(
        self, histories: np.ndarray, rows: np.ndarray, moved: np.ndarray | None
    ) -> pd.DataFrame:
        paths = dict(self._frame.iloc[np.tile(rows, len(histories))].reset_index(drop=True).items())
        paths.update(
            self._seen.iloc[np.repeat(histories, len(rows))].reset_index(drop=True).items()
        )
        if moved is None:
            return pd.DataFrame(paths)
        for j, name in enumerate(self._amounts):
            own, values = self._values[:, j], moved[..., j].ravel()
            # A sign, or a share's range, is all that the tree can tell of the limits.
            low = 0 if own.min() >= 0 else -np.inf
            high = 0 if own.max() <= 0 else 1 if low == 0 and own.max() <= 1 else np.inf
            integer = not (own % 1).any()
            values = (values.round() if integer else values).clip(low, high)
            paths[name] = values.astype(np.int64 if self._frame[name].dtype.kind in "iu" else float)
        return pd.DataFrame(paths)


def _is_amount(cells: pd.Series, nodes: int, is_computed: Callable[[Hashable], bool]) -> bool:
    """Whether a column may be shifted. Labels, flags and categories may not.

    A column with at most six values is a category if they are 1 apart, or if they recur and the
    model does not compute with them.
    """
    if (
        cells.dtype.kind not in "iuf"
        or cells.hasnans
        or cells.abs().max() > LARGEST_EXACT_INTEGER / 2
    ):
        return False
    levels = np.unique(cells.to_numpy(dtype=float))
    classes = len(levels) <= _FEW_LEVELS and (
        (np.diff(levels) == 1).all() or (2 * len(levels) <= nodes and not is_computed(cells.name))
    )
    return not (classes or (len(levels) == 2 and 0 in levels))


def _matched(
    nodes: pd.DataFrame, shares: np.ndarray, means: np.ndarray, seen: pd.DataFrame, steps: Steps
) -> tuple[np.ndarray, np.ndarray]:
    """For each history, the nearest node, and how far the means of what is to come are from its."""
    blocks = [[_features(nodes[name], shares, seen[name]) for name in names] for names in steps]
    own, given = (np.hstack([pair[side] for step in blocks for pair in step]) for side in (0, 1))
    latest = np.arange(own.shape[1]) >= own.shape[1] - sum(len(pair[0].T) for pair in blocks[-1])
    nearest, moves = np.zeros(len(seen), dtype=np.int64), np.zeros((len(seen), means.shape[1]))
    if not own.size:
        return nearest + np.argmax(shares), moves
    # A column on which the tree hardly branches has rows far outside it, and must not lead.
    sizes = np.abs(given)
    trust = 1 / (sizes / np.maximum(sizes.min(axis=1, keepdims=True), _FAR_OUT)).clip(1) ** 2
    root = np.sqrt(shares)[:, None]
    usual = _slopes(root * own, root * means)
    for row, (scores, scale) in enumerate(zip(given, trust, strict=True)):
        slopes = usual if scale.min() == 1 else _slopes(root * own * scale, root * means)
        apart = (scores - own) * scale
        implied = apart @ slopes
        distances = (implied**2).sum(axis=1) / max(len(means.T), 1)
        distances += apart**2 @ np.where(latest, 1, 0.1) / max(latest.sum(), 1)
        nearest[row] = np.argmin(distances)
        moves[row] = implied[nearest[row]]
    return nearest, moves


def _slopes(features: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Least squares, but for the directions in which the nodes hardly differ."""
    left, sizes, right = np.linalg.svd(features, full_matrices=False)
    return right.T @ ((sizes**3 / (sizes**4 + (0.1 * sizes[0]) ** 4))[:, None] * (left.T @ means))


def _features(
    own: pd.Series, shares: np.ndarray, given: pd.Series
) -> tuple[np.ndarray, np.ndarray]:
    """A column at the nodes and in the histories, standardised by the nodes alone."""
    if own.dtype.kind in "biuf" and given.dtype.kind in "biuf":
        both = np.concatenate([c.to_numpy(dtype=float, na_value=np.nan) for c in (own, given)])
        known = ~np.isnan(both)
        usual = both[: len(own)][known[: len(own)]]
        parts = [np.where(known, both, usual.mean() if len(usual) else 0)[:, None], ~known[:, None]]
    else:
        codes = pd.factorize(np.concatenate([own.astype(object), given.astype(object)]))[0]
        parts = [codes[:, None] == np.unique(codes[: len(own)])]
    blocks = [np.zeros((len(own) + len(given), 0))]
    for part in parts:
        centred = part - shares @ part[: len(own)]
        spread = np.sqrt((shares @ centred[: len(own)] ** 2).sum())
        if spread > SAME_VALUE * np.abs(part[: len(own)].astype(float)).max():
            blocks.append(centred / spread)
    features = np.hstack(blocks)
    return features[: len(own)], features[len(own) :]
