"""A lattice for a large sample of paths: k-means nodes, and the transitions counted among them.

A stage's paths are clustered on the values that the model reads and on what their histories say
of the future. So two nodes may have the same price, one after a calm day and one in a spike.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.features import row_features
from ...data.nodes import Steps
from ...data.table import Table, distinct_rows
from ...support.runtime import progress
from ..trees.children import means
from .lattice import Lattice, node_values
from .process import cluster_centres, nearest
from .scores import Memory, normal_scores, scored
from .tracking import Outlook, Tracker

# How many stages ahead the future is looked at, and with what weight.
_LEADS = {1: 1.0, 2: 0.7, 4: 0.7, 8: 0.7}
_MOST_DIRECTIONS = 6
# A direction counts if it explains this share of a stage's variance, beyond what noise would.
_LEAST_EXPLAINED = 0.004
_RIDGE = 1e-4
_TILT_PENALTY = 30.0  # As a number of paths.
_MOST_EXTREME_COLUMNS = 8
_DIGITS = 5


def quantise(
    paths: pd.DataFrame,
    steps: Steps,
    remembered: Steps,
    read: Collection[Hashable],
    count: int,
    *,
    extremes: bool = False,
) -> Lattice:
    """A lattice of `count` nodes a stage, for equally likely paths.

    `remembered` has the earlier columns that each step needs. With `extremes`, the paths with a
    stage's highest and lowest values become further nodes, so that a policy is feasible for them.
    """
    scores, weights = normal_scores(paths, steps), np.full(len(paths), 1 / len(paths))
    by_column = {one.column: one for own in scores for one in own}
    needed = [
        [n for n in (*own, *more) if n in read] for own, more in zip(steps, remembered, strict=True)
    ]
    targets = [_balanced(scored([by_column[name] for name in own], paths)) for own in needed]
    memory, values = Memory(len(paths), scores), [pd.DataFrame(index=[0])]
    transitions, outlooks = [], []
    node, origin = np.zeros(len(paths), dtype=np.int64), np.zeros(1, dtype=np.int64)
    points, outlook = np.zeros((len(paths), 0)), Outlook.fixed(np.ones(1))
    for step in progress("clustering", range(len(steps))):
        before, before_origin, before_points = node, origin, points
        memory.see(scores[step], scored(scores[step], paths))
        later = remembered[step + 1] if step + 1 < len(steps) else []
        recalled = [name for name in later if name not in steps[step]]
        history = np.hstack([memory.features, scored([by_column[n] for n in recalled], paths)])
        ahead = [w * targets[step + lead] for lead, w in _LEADS.items() if step + lead < len(steps)]
        projection = _projection(history, np.hstack([history[:, :0], *ahead]))
        points = history @ projection
        now = _balanced(row_features(Table(paths[needed[step]], weights), np.arange(len(paths))))
        node = _clustered(np.hstack([now, points]), count)
        own = paths[[*steps[step], *remembered[step]]]
        rows = (
            _extreme_rows(own[needed[step]], now)
            if extremes and now.size
            else np.zeros(0, dtype=np.int64)
        )
        nodes = [node_values(own, weights, node), own.iloc[rows]]
        values.append(pd.concat(nodes[: 1 + bool(len(rows))], ignore_index=True))
        # An extreme node takes one path's part of its cluster, and has the cluster's future.
        sizes = np.bincount(node)
        origin = np.append(np.arange(len(sizes)), node[rows])
        parts: np.ndarray = np.append(sizes, np.ones(len(rows)))
        parts = parts / np.bincount(origin, parts)[origin]
        counted = _counted(before if before_points.size else np.zeros_like(before), node)
        counted = np.broadcast_to(counted, (before.max() + 1, len(sizes)))
        transitions.append(counted[before_origin][:, origin] * parts)
        anchors, probabilities, tilts = _anchored(before_points, node, count)
        probabilities, tilts = probabilities[:, origin] * parts, tilts[:, origin]
        outlooks.append(replace(outlook, anchors=anchors, probabilities=probabilities, tilts=tilts))
        outlook = replace(outlook, scores=scores[step], recalled=recalled, projection=projection)
    return Lattice(values, transitions, Tracker(outlooks))


def _balanced(block: np.ndarray) -> np.ndarray:
    """Centred, and with a variance of 1 in all."""
    block = block - block.mean(axis=0)
    return block / (np.sqrt(block.var(axis=0).sum()) or 1)


def _projection(history: np.ndarray, future: np.ndarray) -> np.ndarray:
    """From a history to the main directions of its forecast: a regression of reduced rank."""
    centred, width = history - history.mean(axis=0), history.shape[1]
    gram = centred.T @ centred / len(history)
    slopes = np.linalg.solve(gram + _RIDGE * np.eye(width), centred.T @ future / len(history))
    explained, axes = np.linalg.eigh(slopes.T @ gram @ slopes)
    kept = explained > _LEAST_EXPLAINED + 2 * width / len(history)
    return (slopes @ axes[:, kept][:, ::-1][:, :_MOST_DIRECTIONS]).round(_DIGITS)


def _clustered(points: np.ndarray, count: int) -> np.ndarray:
    """Each point's cluster. Points that take few values keep them all, the rare ones too."""
    firsts, same = distinct_rows(pd.DataFrame(points))
    if len(firsts) <= count:
        return same
    return np.unique(nearest(points, cluster_centres(points, count)), return_inverse=True)[1]


def _counted(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The share of each cluster's paths that go on to each of the next."""
    counts = np.zeros((before.max() + 1, after.max() + 1))
    np.add.at(counts, (before, after), 1)
    return counts / counts.sum(axis=1, keepdims=True)


def _anchored(
    points: np.ndarray, following: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An `Outlook`'s anchors, probabilities and tilts, from the paths' points and next nodes.

    The tilts are one Newton step of a multinomial logit on the distance from the anchor.
    """
    anchor = _clustered(points, count)
    anchors, probabilities = (
        means(points, np.ones(len(points)), anchor),
        _counted(anchor, following),
    )
    away, sizes = points - anchors[anchor], np.bincount(anchor)
    gradient = means(away, np.ones(len(away)), following).T * np.bincount(following)
    curvature = np.diag(sizes @ probabilities + _TILT_PENALTY)
    curvature -= probabilities.T @ (sizes[:, None] * probabilities)
    spread = away.T @ away / len(away) + _RIDGE * np.eye(away.shape[1])
    tilts = np.linalg.solve(spread, np.linalg.solve(curvature, gradient.T).T)
    return anchors.round(_DIGITS), probabilities.round(_DIGITS), tilts.round(_DIGITS)


def _extreme_rows(frame: pd.DataFrame, standardised: np.ndarray) -> np.ndarray:
    """The paths with the least and the most of each of the first columns, and of all together."""
    numbers = frame.select_dtypes(["number", "bool"]).iloc[:, :_MOST_EXTREME_COLUMNS]
    sides = np.column_stack([numbers.to_numpy(dtype=float, na_value=np.nan), standardised.sum(1)])
    sides = sides[:, ~np.isnan(sides).all(axis=0)]
    rows = np.concatenate([np.nanargmin(sides, axis=0), np.nanargmax(sides, axis=0)])
    return rows[distinct_rows(frame.iloc[rows])[0]]
