"""Linear models for a group of columns, which share strength and need no tuning.

Column j has y_j = Z_j b_j + noise, with b_j ~ N(m, diag(v_j)) and m ~ N(0, diag(u)). So a
coefficient is drawn towards the group's, and that towards zero. The variances u and v maximise
the evidence by MacKay's updates, which switch off features that explain nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..support.tolerances import LEAST_VARIANCE
from .time_split import TimeSplit

# The prior on each variance: the weight of half an observation, at a third of the sampling error.
_PRIOR_WEIGHT = 0.5
_PRIOR_SIZE = 0.3
_OUTLYING = 2.5  # In mean absolute errors.
_LEAST_NOISE = 1e-6
_MOST_VARIANCE = 100.0


@dataclass(frozen=True, eq=False)
class Design:
    """Features: those that the columns share, rows by features, and each column's own."""

    shared: np.ndarray
    own: np.ndarray  # Rows by columns by features.

    def block(self, rows: slice) -> np.ndarray:
        """Columns by rows by features."""
        own = self.own[rows].transpose(1, 0, 2)
        shared = np.broadcast_to(self.shared[rows], (len(own), *self.shared[rows].shape))
        return np.concatenate([shared, own], axis=2)

    def times(self, coefficients: np.ndarray, rows: slice) -> np.ndarray:
        width = self.shared.shape[1]
        own = np.einsum("njk,jk->nj", self.own[rows], coefficients[:, width:])
        return self.shared[rows] @ coefficients[:, :width].T + own


def rolling_fit(
    design: Design, targets: np.ndarray, split: TimeSplit, half_life: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's forecast from a fit on earlier rows alone, and the last fit's coefficients."""
    fit = _Fit(targets.shape[1], design.shared.shape[1] + design.own.shape[2])
    forecasts, added = np.zeros(targets.shape), 0
    edges = split.edges.tolist()
    for start, stop in zip(edges, [*edges[1:], len(targets)], strict=True):
        last = start == split.learned
        rows = slice(added, split.learned if last else max(added, split.latest[start] + 1))
        errors = targets[rows] - forecasts[rows]
        fit.forget(0.5 ** ((rows.stop - added) / half_life))
        fit.add(design.block(rows), targets[rows], errors, split.weights[rows])
        for _ in range(3 if last or start == edges[0] else 1):
            fit.update()
        forecasts[start:stop] = design.times(fit.coefficients, slice(start, stop))
        added = rows.stop
    return forecasts, fit.coefficients


class _Fit:
    def __init__(self, columns: int, features: int) -> None:
        self.coefficients = np.zeros((columns, features))
        self._gram, self._moments = np.zeros((columns, features, features)), self.coefficients + 0
        self._squares, self._count = np.zeros(columns), np.zeros(columns)
        self._noise, self._overlap = np.ones(columns), 1.0
        self._own, self._common = np.full((columns, features), 0.02), np.full(features, 0.1)

    def forget(self, kept: float) -> None:
        for sums in (self._gram, self._moments, self._squares, self._count):
            sums *= kept

    def add(
        self, features: np.ndarray, targets: np.ndarray, errors: np.ndarray, weights: np.ndarray
    ) -> None:
        seen = ~np.isnan(targets)
        if not seen.any():
            return
        targets, errors = np.nan_to_num(targets), np.nan_to_num(errors)
        usual = np.abs(errors).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        usual = np.maximum(usual, 0.8 * np.sqrt(self._noise))
        sizes = errors / usual
        weights = (weights[:, None] * seen / np.maximum(np.abs(sizes) / _OUTLYING, 1)).T  # Huber's.
        weighted = (features * weights[:, :, None]).transpose(0, 2, 1)
        self._gram += weighted @ features
        self._moments += (weighted @ targets.T[:, :, None])[:, :, 0]
        self._squares += (weights * targets.T**2).sum(axis=1)
        self._count += weights.sum(axis=1)
        # Columns that err together are fewer witnesses of the common coefficients than they seem.
        overlap = (sizes.sum(axis=1) ** 2).sum() / max((sizes**2).sum(), LEAST_VARIANCE)
        self._overlap += 0.3 * (max(overlap, 1) - self._overlap)

    def update(self) -> None:
        gram = self._gram / self._noise[:, None, None]
        moments = self._moments / self._noise[:, None]
        diagonal, prior = np.arange(gram.shape[1]), 1 / self._own
        information = gram[:, diagonal, diagonal] + 1 / self._noise[:, None]
        gram[:, diagonal, diagonal] += prior
        posterior = np.linalg.inv(gram)
        alone, pull = (posterior @ moments[:, :, None])[:, :, 0], posterior * prior[:, None, :]
        precision = np.diag(prior.sum(axis=0)) - np.einsum("jk,jkl->kl", prior, pull)
        doubt = np.linalg.inv(precision / self._overlap + np.diag(1 / self._common))
        common = doubt @ (prior * alone).sum(axis=0) / self._overlap
        self.coefficients = found = alone + pull @ common

        used = np.clip(1 - pull[:, diagonal, diagonal], 0, 1)
        used_in_common = np.clip(1 - np.diag(doubt) / self._common, 0, 1)
        least = _PRIOR_WEIGHT * _PRIOR_SIZE / information.mean(axis=0)
        self._common = (common**2 + least * self._overlap / len(found)) / (
            used_in_common + _PRIOR_WEIGHT
        )
        apart = (found - common) ** 2
        typical = (apart.sum(axis=0) + least) / (used.sum(axis=0) + _PRIOR_WEIGHT)
        self._own = np.minimum((apart + typical) / (used + 1), _MOST_VARIANCE)
        explained = found * (2 * self._moments - (self._gram @ found[:, :, None])[:, :, 0])
        free = self._count - used.sum(axis=1) - used_in_common.sum() / len(found)
        left = np.maximum(self._squares - explained.sum(axis=1), 0)
        self._noise = np.maximum((left + self._noise) / (np.maximum(free, 0) + 1), _LEAST_NOISE)
