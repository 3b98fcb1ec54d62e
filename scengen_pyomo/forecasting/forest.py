"""Extremely randomised trees, for what the linear models leave: thresholds and interactions."""

from __future__ import annotations

import numpy as np

from .features import main_axes
from .past import Past

_TREES, _MOST_SAMPLES, _AXES = 60, 4_000, 6
# Shares of the rows: a run that a tree forecasts, and a gap on each side of it. Without the gap,
# a spell of errors would foretell itself.
_HELD_OUT, _GAP = 0.25, 0.05


def held_out_forecasts(
    features: np.ndarray, targets: np.ndarray, past: Past, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Forecasts by trees that saw neither the row nor its neighbours, and the features' shares.

    `features` is rows by samples by features, and `targets` is rows by samples by outputs.
    """
    from scipy.sparse import csr_array
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    rows, samples, outputs = targets.shape
    # A feature of pure noise shows what share a feature gets for nothing.
    probe = np.random.default_rng(rng.integers(2**32)).random((rows, 1, 1)).repeat(samples, axis=1)
    inputs = np.concatenate([features, probe], axis=2, dtype=np.float32).reshape(rows * samples, -1)
    row = np.arange(rows).repeat(samples)
    wanted = row >= past.checked.start
    usable = wanted & (row < past.learned) & ~np.isnan(targets).all(axis=2).ravel()
    values = np.nan_to_num(targets).reshape(-1, outputs)
    guides = np.ascontiguousarray(main_axes(values, past.learned * samples, _AXES))
    place = (row - past.checked.start) / (past.learned - past.checked.start)
    sums, counts, shares = np.zeros(values.shape), np.zeros(len(values)), np.zeros(inputs.shape[1])
    state = np.random.RandomState(rng.integers(2**32))
    for number in range(_TREES):
        apart = np.abs((place - number / _TREES) % 1 - 0.5) - _HELD_OUT / 2
        train = np.flatnonzero(usable & (apart > _GAP * past.timed))
        others = np.flatnonzero(wanted & (apart <= 0) | (row >= past.learned))
        if len(train) > _MOST_SAMPLES:
            train = rng.choice(train, _MOST_SAMPLES, replace=False)
        if not len(train):
            continue
        leaf = 3 if samples == 1 else 6
        tree = ExtraTreeRegressor(min_samples_leaf=leaf, max_features=1.0, random_state=state)
        weights = past.weights[row[train]]
        with config_context(skip_parameter_validation=True):
            tree.fit(inputs[train], guides[train], weights, check_input=False)
        nodes = tree.tree_
        places = nodes.apply(inputs[train]), np.arange(len(train))
        members = csr_array((weights, places), shape=(nodes.node_count, len(train)))
        means = members @ values[train] / nodes.weighted_n_node_samples[:, None]
        sums[others] += means[nodes.apply(inputs[others])]
        counts[others] += 1
        shares += nodes.compute_feature_importances(normalize=False)
    shares = np.maximum(shares[:-1] - 1.5 * shares[-1], 0)
    forecasts = sums / np.maximum(counts, 1)[:, None]
    return forecasts.reshape(targets.shape), shares / max(shares.sum(), 1e-300)
