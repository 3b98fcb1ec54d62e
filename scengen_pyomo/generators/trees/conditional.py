"""A stage's conditional distribution given a node's history, by kernel and ridge regression.

A row's next values are shifted by what a ridge regression makes of the difference between its
history and the node's. The bandwidth, the distance and whether to shift at all are chosen for each
stage by the leave-one-out energy score.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from ...support.tolerances import LEAST_SPREAD, NEGLIGIBLE_WEIGHT, SAME_PROBABILITY, SAME_VALUE
from .encoding import EncodedStage

_TRIED_ROWS = 600
# The share of the rows that count. Above 1, all count nearly alike.
_BANDWIDTHS = (4.0, 1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
_FEWEST_NEIGHBOURS = 20
_ENOUGH_NEIGHBOURS = 3_000


@dataclass(frozen=True, eq=False)
class KernelRegression:
    """One stage's model. `metric` maps a history to where it lies among the rows' `places`."""

    weights: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray
    metric: np.ndarray
    places: np.ndarray
    bandwidth: float

    def after(self, history: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that count, their weights, and their values under this history."""
        distances = ((self.places - history @ self.metric) ** 2).sum(axis=1)[None]
        (weights,) = _kernels(distances, self.weights[None], [self.bandwidth])
        rows = np.flatnonzero(weights[0] > NEGLIGIBLE_WEIGHT * weights.max())
        own = weights[0, rows]
        return rows, own / own.sum(), self.residuals[rows] + history @ self.slopes


def fit_conditional(
    past: np.ndarray,
    latest: int,
    stage: EncodedStage,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> KernelRegression:
    """Fit a stage to `past`, the earlier stages' scores, of which `latest` are the last one's."""
    values, width, moving = stage.scores, past.shape[1], stage.moving
    slopes, used = ridge(past, latest, values, weights)
    forecast = past @ slopes
    moved = slopes * (np.arange(values.shape[1]) < moving)
    residuals = values - past @ moved
    residuals[:, :moving] /= 1 - used  # The fit has seen these rows, so its errors are too small.
    models = [(moved, residuals)]
    models += [(np.zeros_like(slopes), values)] if moved.any() else []
    axes = np.linalg.eigh(forecast.T @ (forecast * weights[:, None]))[1][:, -3:]
    metrics = [np.eye(width)[:, width - latest :]]
    metrics += [slopes @ axes, np.eye(width)] if width > 1 else []
    model, metric, bandwidth = 0, 0, _BANDWIDTHS[0]
    if width and values.size:
        tried = rng.permutation(len(weights))[:_TRIED_ROWS]
        kept = [(s, r[tried]) for s, r in models]
        model, metric, bandwidth = _best(past[tried], values[tried], weights[tried], kept, metrics)
        if len(tried) < len(weights):
            bandwidth *= (len(tried) / len(weights)) ** 0.2
            bandwidth = min(bandwidth, _ENOUGH_NEIGHBOURS * (weights @ weights))
    return KernelRegression(
        weights, *models[model], metrics[metric], past @ metrics[metric], bandwidth
    )


def ridge(
    past: np.ndarray, latest: int, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Ridge slopes on the last stage alone or on all, and the share of the rows' freedom used.

    The choice and the penalty are by generalised cross-validation.
    """
    rows, width = 1 / (weights @ weights), past.shape[1]
    least = total = float(weights @ (values**2).sum(axis=1))
    best = np.zeros((width, values.shape[1])), 0.0
    for start in dict.fromkeys([width - latest, 0]):
        weighted = past[:, start:] * weights[:, None]
        sizes, axes = np.linalg.eigh(weighted.T @ past[:, start:])
        sizes, links = sizes.clip(0), axes.T @ (weighted.T @ values)
        for penalty in np.append(np.geomspace(10, 1e-3, 9), 1e-9):
            used = float((sizes / (sizes + penalty)).sum() / rows)
            explained = (links**2).sum(axis=1) @ ((sizes + 2 * penalty) / (sizes + penalty) ** 2)
            # Freedom counts double: a plain score takes up noise one time in six.
            if used < 0.4 and (score := max(total - explained, 0) / (1 - 2 * used) ** 2) < least:
                slopes = axes @ (links / (sizes + penalty)[:, None])
                least, best = score, (np.pad(slopes, ((start, 0), (0, 0))), used)
    return best


def _best(
    past: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    models: list[tuple[np.ndarray, np.ndarray]],
    metrics: list[np.ndarray],
) -> tuple[int, int, float]:
    """The model, metric and bandwidth with the least leave-one-out energy score."""
    rows = weights.sum() ** 2 / (weights @ weights)
    bandwidths = [bandwidth for bandwidth in _BANDWIDTHS if bandwidth * rows >= _FEWEST_NEIGHBOURS]
    if len(bandwidths) < 2:
        return 0, 0, _BANDWIDTHS[0]
    others = weights * (1 - np.eye(len(weights)))
    apart = [
        (cdist(values - past @ slopes, own), cdist(own, own).astype(np.float32))
        for slopes, own in models
    ]
    scores = {}
    for metric, matrix in enumerate(metrics):
        distances = cdist(past @ matrix, past @ matrix, "sqeuclidean")
        kernels = zip(bandwidths, _kernels(distances, others, bandwidths), strict=True)
        for (bandwidth, kernel), model in product(kernels, range(len(models))):
            errors, spreads = apart[model]
            energy = kernel * (errors - kernel.astype(np.float32) @ spreads / 2)
            scores[model, metric, bandwidth] = weights @ energy.sum(axis=1)
    return min(scores, key=scores.__getitem__)


def _kernels(
    distances: np.ndarray, weights: np.ndarray, bandwidths: list[float]
) -> list[np.ndarray]:
    """Epanechnikov weights from squared distances, for each bandwidth. Ties count together."""
    order, each = np.argsort(distances, axis=1), np.arange(len(distances))
    reached = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    kernels = []
    for bandwidth in bandwidths:
        last = (reached < min(bandwidth, 1 - SAME_PROBABILITY) * reached[:, -1:]).sum(axis=1)
        edge = (
            distances[each, order[each, last]] * max(bandwidth, 1) * (1 + SAME_VALUE)
            + LEAST_SPREAD**2
        )
        kernel = weights * (1 - np.minimum(distances, edge[:, None]) / edge[:, None])
        kernels.append(kernel / kernel.sum(axis=1, keepdims=True))
    return kernels
