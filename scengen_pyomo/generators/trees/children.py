"""The children of a tree's nodes: a few valid points with the mean and spread of many rows.

The rows are clustered by weighted k-means, which starts from their principal axis and so needs no
random start.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ...data.nodes import Nodes
from ...data.repair import Repair
from ...support.tolerances import CANCELLATION, LEAST_SPREAD, TINY_DIVISOR
from .encoding import EncodedStage

_MOST_WIDENING = 1.5
_LEAST_FIT = 0.75
_MOST_TILT = 0.5
_ROUNDS = 12
# In standard deviations, for the first few principal axes.
_LEANS = ((0.25, 0.5, 0.8), (0.5,), (0.5,))


@dataclass(frozen=True, eq=False)
class Children:
    """Their probabilities, their scores, and the rows that lend them their states."""

    probabilities: np.ndarray
    scores: np.ndarray
    rows: np.ndarray


def children(
    stage: EncodedStage, sample: Children, cluster: np.ndarray, owed: np.ndarray
) -> Children:
    """The means of the clusters, moved apart to the sample's spread.

    `owed` is how far the states chosen so far fall short of their means, as a share of this
    node. It is passed from child to child, so that a rare state has its turn.
    """
    weights, values, moving = sample.probabilities, sample.scores, stage.moving
    probabilities = np.bincount(cluster, weights)
    scores, rows = means(values, weights, cluster), np.empty(len(probabilities), dtype=np.int64)
    for child, centre in enumerate(scores):
        own = np.flatnonzero(cluster == child)
        misses = (values[own, moving:] - centre[moving:] - owed / probabilities[child]) ** 2
        unlike = 1e-3 * ((values[own, :moving] - centre[:moving]) ** 2).sum(axis=1)
        nearest = own[np.argmin(misses.sum(axis=1) + unlike / max(moving, 1))]
        owed = owed + probabilities[child] * (centre - values[nearest])[moving:]
        centre[moving:], rows[child] = values[nearest, moving:], sample.rows[nearest]
    kinds = np.unique(scores[:, moving:], axis=0, return_inverse=True)[1].ravel()
    for kind in np.flatnonzero(np.bincount(kinds) > 1) if moving else ():
        alike, own = kinds == kind, kinds[cluster] == kind
        scores[alike, :moving], probabilities[alike] = _widened(
            scores[alike, :moving],
            probabilities[alike],
            values[own, :moving],
            weights[own],
            stage.limits,
        )
    return Children(probabilities, scores, rows)


def reweighted(probabilities: np.ndarray, scores: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The nearest probabilities, in chi-squared distance, that bring the scores to `mean`."""
    root, centred = np.sqrt(probabilities), scores - probabilities @ scores
    if not centred.size or np.abs(centred).max() < LEAST_SPREAD:
        return probabilities
    change = np.linalg.lstsq((root[:, None] * centred).T, mean - probabilities @ scores, rcond=0.1)[
        0
    ]
    change /= root
    return probabilities * (1 + change / max(1, np.abs(change).max() / _MOST_TILT))


def _widened(
    centres: np.ndarray,
    probabilities: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    limits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Stretch the clusters' means to the rows' covariance, in the directions that they span.

    Means vary less than their rows, which would make a policy too bold. A centre stops at the edge
    of the data, and then weighs more, so the mean stays as it is.
    """
    mean = probabilities @ centres / probabilities.sum()
    away = centres - mean
    _, sizes, axes = np.linalg.svd(np.sqrt(probabilities)[:, None] * away, full_matrices=False)
    spanned = sizes > max(0.2 * sizes[0], LEAST_SPREAD)
    sizes, axes = sizes[spanned], axes[spanned]
    rows = (values - mean) @ axes.T / sizes
    ratios, turns = np.linalg.eigh(rows.T @ (rows * weights[:, None]))
    extra = turns * (np.sqrt(ratios.clip(1, _MOST_WIDENING**2)) - 1) @ turns.T
    change = (away @ axes.T / sizes) @ extra * sizes @ axes
    for part in (1, 0.5, 0.25):
        moved = away + part * change
        with np.errstate(all="ignore"):
            room = (np.where(moved > 0, limits[1], limits[0]) - mean) / moved
        fits = np.where(np.abs(moved) > CANCELLATION, room, 1).min(axis=1).clip(max=1)
        if fits.min() >= _LEAST_FIT:
            heavier = probabilities / fits
            return mean + fits[:, None] * moved, heavier * probabilities.sum() / heavier.sum()
    return centres, probabilities


@dataclass(frozen=True, eq=False)
class StageNodes:
    """The nodes of one stage, with all that each has seen: as values, and as scores."""

    probabilities: np.ndarray
    frame: pd.DataFrame
    history: np.ndarray


def next_stage(
    level: StageNodes,
    stage: EncodedStage,
    siblings: list[Children],
    source: pd.DataFrame,
    repair: Repair,
) -> StageNodes:
    """The children with valid values. Each node keeps its mean, and the stage has the data's."""
    parents = np.repeat(np.arange(len(siblings)), [len(group.rows) for group in siblings])
    given, scores, rows = (
        np.concatenate([getattr(group, part) for group in siblings])
        for part in ("probabilities", "scores", "rows")
    )
    moving, limits = stage.moving, stage.limits
    amounts = scores[:, :moving]
    amounts[:] = _recentred(amounts, level.probabilities[parents] * given, np.zeros(moving), limits)
    wanted = amounts.copy()
    integer = np.array([amount.integer for amount in stage.amounts], dtype=bool)
    if integer.any():
        for j in np.flatnonzero(integer):
            amounts[:, j] = stage.amounts[j].scores(stage.amounts[j].valid(amounts[:, j]))
        for own in np.split(np.arange(len(rows)), np.cumsum(np.bincount(parents))[:-1]):
            mean = given[own] @ wanted[own]
            given[own] = reweighted(given[own], amounts[own][:, integer], mean[integer])
            free = np.ix_(own, np.flatnonzero(~integer))
            amounts[free] = _recentred(
                amounts[free], given[own], mean[~integer], limits[:, ~integer]
            )
    seen = pd.DataFrame({a.name: a.valid(amounts[:, j]) for j, a in enumerate(stage.amounts)})
    parts = level.frame.iloc[parents], seen, source[stage.states].iloc[rows]
    frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    if repair.domains:  # Rounding, or the edge of a range, may have broken an identity.
        values, implied = repair.identities.matrix(frame), repair.identities.implied(frame)
        repaired = repair.rows(np.where(np.isnan(implied), values, implied), np.isnan(implied))
        for column in repair.domains:
            frame[repair.identities.names[column]] = repaired[:, column]
    frame = frame.astype({name: source[name].dtype for name in seen.columns})
    # Siblings that rounding has made equal are one node, as they would be in a saved file.
    key = [np.round(a.scores(frame[a.name].to_numpy(dtype=float)), 6) for a in stage.amounts]
    keys = pd.DataFrame(dict(enumerate([parents, *key, *(frame[name] for name in stage.states)])))
    nodes = Nodes.of(keys, [list(keys.columns)])
    kept, probabilities = (
        nodes.firsts(1),
        nodes.probabilities(1, level.probabilities[parents] * given),
    )
    history = np.hstack([level.history[parents], scores])
    return StageNodes(probabilities, frame.iloc[kept], history[kept])


def _recentred(
    scores: np.ndarray, probabilities: np.ndarray, mean: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Shift the scores to this mean: all alike, or each by its room if that leaves the range."""
    short = mean - probabilities @ scores
    room = np.where(short > 0, limits[1], limits[0]) - scores
    fits = (np.abs(room) >= np.abs(short)).all(axis=0)
    return scores + short * np.where(fits, 1, room / (probabilities @ room + TINY_DIVISOR))


def clusters(
    points: np.ndarray, weights: np.ndarray, count: int, lean: np.ndarray | None = None
) -> np.ndarray:
    """Each point's cluster, numbered along the main axis. `lean` multiplies the weights."""
    if count == 1 or not points.size:
        return np.zeros(len(points), dtype=np.int64)
    if lean is not None:
        weights = weights * lean / (weights @ lean)
    points = points - weights @ points
    along = points @ _main_axis(points, weights)
    order, bands = np.argsort(along, kind="stable"), np.empty(len(points), dtype=np.int64)
    bands[order] = (np.cumsum(weights[order]) - weights[order] / 2) * count
    starts = bands, _bisected(points, weights, count)
    found = [_lloyd(points, weights, start) for start in starts]
    cluster = min(found, key=lambda cluster: _scatter(points, weights, cluster).sum())
    return np.argsort(np.argsort(means(along[:, None], weights, cluster)[:, 0]))[cluster]


def leans(points: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Factors for the weights, which move all borders between clusters to one side."""
    centred = points - weights @ points
    sizes, axes = np.linalg.eigh(centred.T @ (centred * weights[:, None]))
    return [
        np.exp(side * step * (centred @ axis / np.sqrt(size)).clip(-2.5, 2.5))
        for size, axis, steps in zip(sizes[::-1], axes.T[::-1], _LEANS, strict=False)
        if size > 0.1 * sizes[-1]
        for step in steps
        for side in (1, -1)
    ]


def _main_axis(centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
    axis = np.linalg.eigh(centred.T @ (centred * weights[:, None]))[1][:, -1]
    return axis if axis.sum() >= 0 else -axis


def _bisected(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    cluster = np.zeros(len(points), dtype=np.int64)
    for new in range(1, count):
        scatter = _scatter(points, weights, cluster)
        if scatter.max() < LEAST_SPREAD**2:
            break
        own = np.flatnonzero(cluster == np.argmax(scatter))
        centred = points[own] - np.average(points[own], axis=0, weights=weights[own])
        cluster[own[centred @ _main_axis(centred, weights[own]) > 0]] = new
    return cluster


def _lloyd(points: np.ndarray, weights: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    for _ in range(_ROUNDS):
        before = cluster = _renumbered(cluster)
        cluster = cdist(points, means(points, weights, cluster), "sqeuclidean").argmin(axis=1)
        if (cluster == before).all():
            break
    return _renumbered(cluster)


def _renumbered(cluster: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(cluster) > 0) - 1)[cluster]


def means(points: np.ndarray, weights: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    probabilities = np.bincount(cluster, weights)
    sums = [np.bincount(cluster, weights * column) for column in points.T]
    return np.reshape(sums, (points.shape[1], len(probabilities))).T / probabilities[:, None]


def _scatter(points: np.ndarray, weights: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    errors = points - means(points, weights, cluster)[cluster]
    return np.bincount(cluster, weights * np.einsum("ij,ij->i", errors, errors))
