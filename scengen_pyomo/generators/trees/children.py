"""The children of a tree's nodes: a few valid points with the mean and spread of many rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.nodes import Nodes
from ...data.repair import Repair
from .clustering import means
from .encoding import Coded

_MOST_WIDENING, _LEAST_FIT = 1.5, 0.75
_MOST_TILT = 0.5


@dataclass(frozen=True, eq=False)
class Children:
    """Their probabilities, their scores, and the rows that lend them their states."""

    shares: np.ndarray
    scores: np.ndarray
    rows: np.ndarray


def children(stage: Coded, sample: Children, cluster: np.ndarray, owed: np.ndarray) -> Children:
    """The means of the clusters, moved apart to the sample's spread.

    `owed` is how far the states chosen so far fall short of their means, as a share of this
    node. It is passed from child to child, so that a rare state has its turn.
    """
    weights, values, moving = sample.shares, sample.scores, stage.moving
    shares = np.bincount(cluster, weights)
    scores, rows = means(values, weights, cluster), np.empty(len(shares), dtype=np.int64)
    for child, centre in enumerate(scores):
        own = np.flatnonzero(cluster == child)
        misses = (values[own, moving:] - centre[moving:] - owed / shares[child]) ** 2
        unlike = 1e-3 * ((values[own, :moving] - centre[:moving]) ** 2).sum(axis=1)
        nearest = own[np.argmin(misses.sum(axis=1) + unlike / max(moving, 1))]
        owed = owed + shares[child] * (centre - values[nearest])[moving:]
        centre[moving:], rows[child] = values[nearest, moving:], sample.rows[nearest]
    kinds = np.unique(scores[:, moving:], axis=0, return_inverse=True)[1].ravel()
    for kind in np.flatnonzero(np.bincount(kinds) > 1) if moving else ():
        alike, own = kinds == kind, kinds[cluster] == kind
        scores[alike, :moving], shares[alike] = _widened(
            scores[alike, :moving], shares[alike], values[own, :moving], weights[own], stage.limits
        )
    return Children(shares, scores, rows)


def tilted(shares: np.ndarray, scores: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The nearest probabilities under which these scores come closest to `mean`."""
    root, centred = np.sqrt(shares), scores - shares @ scores
    if not centred.size or np.abs(centred).max() < 1e-9:
        return shares
    change = np.linalg.lstsq((root[:, None] * centred).T, mean - shares @ scores, rcond=0.1)[0]
    change /= root
    return shares * (1 + change / max(1, np.abs(change).max() / _MOST_TILT))


def _widened(
    centres: np.ndarray,
    shares: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    limits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Means of clusters vary less than their rows, which would make a plan too bold.

    So they are stretched to the rows' covariance, in the directions that they span. A centre stops
    at the edge of the data, and then weighs more, so the mean stays as it is.
    """
    mean = shares @ centres / shares.sum()
    away = centres - mean
    _, sizes, axes = np.linalg.svd(np.sqrt(shares)[:, None] * away, full_matrices=False)
    spanned = sizes > max(0.2 * sizes[0], 1e-9)
    sizes, axes = sizes[spanned], axes[spanned]
    rows = (values - mean) @ axes.T / sizes
    ratios, turns = np.linalg.eigh(rows.T @ (rows * weights[:, None]))
    extra = turns * (np.sqrt(ratios.clip(1, _MOST_WIDENING**2)) - 1) @ turns.T
    change = (away @ axes.T / sizes) @ extra * sizes @ axes
    for part in (1, 0.5, 0.25):
        moved = away + part * change
        with np.errstate(all="ignore"):
            room = (np.where(moved > 0, limits[1], limits[0]) - mean) / moved
        fits = np.where(np.abs(moved) > 1e-12, room, 1).min(axis=1).clip(max=1)
        if fits.min() >= _LEAST_FIT:
            return mean + fits[:, None] * moved, shares / fits * shares.sum() / (
                shares / fits
            ).sum()
    return centres, shares


@dataclass(frozen=True, eq=False)
class Level:
    """The nodes of one stage, with all that each has seen: as values, and as scores."""

    shares: np.ndarray
    frame: pd.DataFrame
    history: np.ndarray


def next_level(
    level: Level, stage: Coded, families: list[Children], source: pd.DataFrame, repair: Repair
) -> Level:
    """The children with valid values. Each node keeps its mean, and the stage has the data's."""
    parents = np.repeat(np.arange(len(families)), [len(family.rows) for family in families])
    given, scores, rows = (
        np.concatenate([getattr(family, part) for family in families])
        for part in ("shares", "scores", "rows")
    )
    moving, limits = stage.moving, stage.limits
    amounts = scores[:, :moving]
    amounts[:] = _recentred(amounts, level.shares[parents] * given, np.zeros(moving), limits)
    wanted = amounts.copy()
    whole = np.array([amount.whole for amount in stage.amounts], dtype=bool)
    if whole.any():
        for j in np.flatnonzero(whole):
            amounts[:, j] = stage.amounts[j].scores(stage.amounts[j].valid(amounts[:, j]))
        for own in np.split(np.arange(len(rows)), np.cumsum(np.bincount(parents))[:-1]):
            mean = given[own] @ wanted[own]
            given[own] = tilted(given[own], amounts[own][:, whole], mean[whole])
            free = np.ix_(own, np.flatnonzero(~whole))
            amounts[free] = _recentred(amounts[free], given[own], mean[~whole], limits[:, ~whole])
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
    kept, shares = nodes.firsts(1), nodes.probabilities(1, level.shares[parents] * given)
    history = np.hstack([level.history[parents], scores])
    return Level(shares, frame.iloc[kept], history[kept])


def _recentred(
    scores: np.ndarray, shares: np.ndarray, mean: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Moved to this mean: all alike, or where that leaves the range, each by its room."""
    short = mean - shares @ scores
    room = np.where(short > 0, limits[1], limits[0]) - scores
    fits = (np.abs(room) >= np.abs(short)).all(axis=0)
    return scores + short * np.where(fits, 1, room / (shares @ room + 1e-300))
