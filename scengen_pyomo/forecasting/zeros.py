"""Structural zeros: those before a product's launch, and point masses such as dry days."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import stdtrit

from .time_split import TimeSplit

_FEWEST_SINCE = 3  # Non-zero values since a launch.
_CHANCE = 1e-3
_LONGER = 4  # Times the longest run of zeros since.
_LEAST_SHARE = 0.05
_PILE = 3  # Times the count of the next smallest values.
_FEWEST_ALIKE = 30
_NEW_HALF_LIFE = 4  # In rows.
_PRIOR_ROWS = 3
_LARGEST_SHOCK = 3.0  # In standard deviations.
_PRIOR_SPREAD = 0.1  # Of a square root, so about a fifth of the amount.
_POISSON_SPREAD = 0.5  # Of the square root of a count.


def launches(values: np.ndarray, known: np.ndarray, split: TimeSplit) -> np.ndarray:
    """By column, the row at which opening zeros end that are too many for chance, or else 0."""
    found = np.zeros(values.shape[1], dtype=int)
    for column, cells in enumerate(values[: split.learned].T if split.timed else ()):
        rows = np.flatnonzero(~np.isnan(cells))
        places = np.flatnonzero(cells[rows] != 0)
        if len(places) < _FEWEST_SINCE or not places[0]:
            continue
        # Zeros that come back for nearly as long are a season.
        longest_since = np.diff(places, append=len(rows)).max()
        chance = (1 - places[0] / len(rows)) ** len(places)
        if chance < _CHANCE and places[0] > _LONGER * longest_since:
            explained = _told_apart(known[rows[: places[0]]], known[rows[places]])
            found[column] = 0 if explained else rows[places[0]]
    return found


def new_product_values(cells: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` equally likely next values, in a random order, of a column that has only a few.

    Sales of 5, 5 and 5 do not make 5 certain. The square roots get Student's predictive
    distribution, with a prior on their spread.
    """
    cells = cells[~np.isnan(cells)]
    roots = np.sign(cells) * np.sqrt(np.abs(cells))
    weights = 0.5 ** (np.arange(len(roots))[::-1] / _NEW_HALF_LIFE)
    weights /= weights.sum()
    mean, prior = weights @ roots, _PRIOR_SPREAD * np.abs(roots).mean()
    if (cells % 1 == 0).all():
        prior = max(prior, _POISSON_SPREAD)
    freedom = _PRIOR_ROWS + len(roots) - 1
    variance = (_PRIOR_ROWS * prior**2 + len(roots) * weights @ (roots - mean) ** 2) / freedom
    shocks = stdtrit(freedom, (rng.permutation(count) + 0.5) / count)
    shocks = np.clip(shocks, -_LARGEST_SHOCK, _LARGEST_SHOCK)
    drawn = mean + np.sqrt(variance * (1 + weights @ weights)) * shocks
    return np.sign(drawn) * drawn**2


def _told_apart(before: np.ndarray, since: np.ndarray) -> bool:
    """Whether a known column has been unlike before, as the temperature when the heating starts."""
    low, high = pd.DataFrame(before).quantile([0.02, 0.98]).to_numpy()
    return bool((((since < low) | (since > high)).mean(axis=0) >= 0.5).any())


def zero_chances(amounts: np.ndarray, centre: np.ndarray, split: TimeSplit) -> np.ndarray:
    """Periods by columns: how often rows with a like forecast were zero, where zeros pile up."""
    chances = np.zeros(centre[split.learned :].shape)
    for column, cells in enumerate(amounts[split.checked].T):
        there = ~np.isnan(cells)
        values, counts = np.unique(cells[there], return_counts=True)
        if len(values) < 3 or values[0] != 0:
            continue
        if counts[0] < max(_LEAST_SHARE * there.sum(), _PILE * counts[1:4].mean()):
            continue
        zero, then = cells[there] == 0, centre[split.checked, column][there]
        count = max(_FEWEST_ALIKE, int(3 * np.sqrt(len(zero))))
        if 2 * count > len(zero):
            continue
        # The nearest rows may be far off, where the falling curve holds them back.
        order = np.argsort(then, kind="stable")
        curve = isotonic_regression(zero[order], increasing=False).x
        for period, now in enumerate(centre[split.learned :, column]):
            alike = np.argpartition(np.abs(then - now), count)[:count]
            chances[period, column] = min(zero[alike].mean(), np.interp(now, then[order], curve))
    return chances


def with_zeros(amounts: np.ndarray, chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each column's lowest cells become zero, up to its chance of that."""
    amounts = amounts.copy()
    for column in np.flatnonzero(chances):
        order = np.argsort(amounts[:, column], kind="stable")
        amounts[order[np.cumsum(weights[order]) <= chances[column]], column] = 0
    return amounts
