"""Structural zeros: those before a product's launch, and point masses such as dry days."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import stdtrit

from ..data.timestamps import DAY, MONTH
from .dates import Dates
from .time_split import TimeSplit

_FEWEST_SINCE = 3  # Non-zero values since a launch.
_CHANCE = 1e-3
_LONGER = 4  # Times the longest run of zeros since.
_STRAY_SHARE = 0.05  # Of the rows from the first sale to a launch.
_STEADY_SHARE = 0.5  # Of the rows since a launch that follows earlier sales.
_YEAR = 365 * DAY
_USUAL_ROWS = 28  # Those before a stop, which give the usual level.
_LEAST_SHARE = 0.05
_PILE = 3  # Times the count of the next smallest values.
_FEWEST_ALIKE = 30
_NEW_HALF_LIFE = 4  # In rows.
_PRIOR_ROWS = 3
_LARGEST_SHOCK = 3.0  # In standard deviations.
_PRIOR_SPREAD = 0.1  # Of a square root, so about a fifth of the amount.
_POISSON_SPREAD = 0.5  # Of the square root of a count.


def launches(
    values: np.ndarray, known: np.ndarray, split: TimeSplit, dates: Dates | None
) -> np.ndarray:
    """By column, the row at which zeros end that are too many for chance, or else 0.

    They open the history, or follow only stray sales or a spell of sales shorter than themselves.
    """
    found = np.zeros(values.shape[1], dtype=int)
    if dates is None:
        return found
    for column, cells in enumerate(values[: split.learned].T):
        rows = np.flatnonzero(~np.isnan(cells))
        places = np.flatnonzero(cells[rows] != 0)
        zeros_before = np.diff(places, prepend=-1) - 1
        # Zeros that come back for nearly as long are a season.
        longest_since = np.maximum.accumulate(np.diff(places, append=len(rows))[::-1])[::-1]
        for sale in np.flatnonzero(zeros_before > _LONGER * longest_since).tolist():
            start, zeros, since = places[sale], zeros_before[sale], places[sale:]
            chance = (1 - zeros / (zeros + len(rows) - start)) ** len(since)
            if len(since) < _FEWEST_SINCE or chance >= _CHANCE:
                continue
            if sale and not _begins_anew(
                places, sale, dates.take(rows), split.learned - rows[start]
            ):
                continue
            if not _told_apart(known[rows[start - zeros : start]], known[rows[since]]):
                found[column] = rows[start]
    return found


def _begins_anew(places: np.ndarray, sale: int, dates: Dates, all_rows_since: int) -> bool:
    """Whether the sales before the `sale`th of `places` are strays, or long over and no season.

    `places` and `dates` leave out the rows that are always 0, such as closed weekdays.
    """
    first, last, start = places[[0, sale - 1, sale]]
    if len(places) - sale <= _STEADY_SHARE * (len(dates.times) - start):
        return False  # A slow seller has long pauses of its own.
    few = sale < max(_FEWEST_SINCE, _STRAY_SHARE * (start - first))
    if few and sale < len(places) - sale:
        return True
    if len(places) - sale <= _STEADY_SHARE * all_rows_since:
        return False  # With sales on few weekdays, new ones are too slow to replace a whole spell.
    from_a_year_before = dates.times[places[:sale]] - (dates.times[start] - _YEAR)
    yearly = dates.real and (np.abs(from_a_year_before) < MONTH).any()
    return bool(start - last > max(last - first, len(dates.times) - start) and not yearly)


def level_before_stop(cells: np.ndarray) -> float:
    """The mean before closing zeros that are too many for chance and unheard of, or else NaN."""
    cells = cells[~np.isnan(cells)]
    places = np.flatnonzero(cells)
    if len(places) < _FEWEST_SINCE:
        return np.nan
    zeros, before = len(cells) - 1 - places[-1], cells[places[0] : places[-1] + 1]
    chance = ((np.sum(before == 0) + 1) / (len(before) + 1)) ** zeros
    stopped = chance < _CHANCE and zeros >= np.diff(places).max()
    return float(before[-_USUAL_ROWS:].mean()) if stopped else np.nan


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
