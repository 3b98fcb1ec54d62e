"""Each column's distribution, which may borrow from the same quantity in other stages.

Fifteen paths say little about one week's demand, and much about the shape that all weeks share.
So a column's distribution is either its own values, or a shared shape at the column's level and
spread. The quantile loss on paths left out chooses.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from ...data.families import family_of
from ...data.nodes import Steps

# Numbers with so few values are taken for flags or codes.
FEW_LEVELS = 4
FOLDS = 5
_SCORED_LEVELS = (np.arange(20) + 0.5) / 20
_BANDWIDTHS = (0, 1, 2, 4, 16)  # In stages.

# From rows by columns, their weights and some levels, to levels by columns.
_Quantiles = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def series_of(steps: Steps) -> list[list[Hashable]]:
    """The columns that hold one quantity in turn, as inflow[north,1] and inflow[north,2] do.

    They have the same name but for an index or digits, and the same position in their stages.
    """
    stems = [[_stem(name) for name in names] for names in steps]
    stages_with = Counter(stem for own in stems for stem in set(own))
    series: dict[tuple[str, int], list[Hashable]] = {}
    for names, own in zip(steps, stems, strict=True):
        met: Counter[str] = Counter()
        for name, stem in zip(names, own, strict=True):
            shared = stem if stages_with[stem] > 1 else ""  # As for jan, feb and mar.
            series.setdefault((shared, met[shared]), []).append(name)
            met[shared] += 1
    return list(series.values())


def _stem(name: Hashable) -> str:
    return re.sub(r"\d+", "", str(family_of(name)))


def alike_series(frame: pd.DataFrame, steps: Steps) -> list[list[Hashable]]:
    """`series_of`, with numbers, flags and labels kept apart."""
    found: dict[tuple[int, bool, bool], list[Hashable]] = {}
    for index, names in enumerate(series_of(steps)):
        for name in names:
            kind = frame[name].dtype.kind
            found.setdefault((index, kind in "iuf", kind == "b"), []).append(name)
    return list(found.values())


def ordered_levels(block: pd.DataFrame) -> tuple[np.ndarray, pd.Series]:
    """The cells as codes, and the value of each code. They ascend, and a missing cell is first."""
    cells = pd.concat([cells for _, cells in block.items()], ignore_index=True)
    levels = cells.drop_duplicates()
    numbers = all(isinstance(level, Real) for level in levels.dropna().tolist())
    as_text = None if numbers else lambda labels: labels.map(str)
    levels = levels.sort_values(na_position="first", key=as_text, ignore_index=True)
    return pd.Index(levels).get_indexer(pd.Index(cells)).reshape(block.shape[::-1]).T, levels


def sorted_samples(
    frame: pd.DataFrame, weights: np.ndarray, steps: Steps, count: int
) -> pd.DataFrame:
    """For each column, `count` evenly spaced quantiles of its distribution."""
    columns, grid = {}, (np.arange(count) + 0.5) / count
    for names in alike_series(frame, steps):
        codes, levels = ordered_levels(frame[names])
        if levels.dtype.kind in "iuf" and not levels.hasnans and len(levels) > FEW_LEVELS:
            drawn = list(_amounts(frame[names].to_numpy(dtype=float), weights, grid).T)
        else:
            quantiles = _best([_own, _pooled], codes, weights)(codes, weights, grid)
            drawn = [levels.array[own] for own in quantiles.T]
        for name, cells in zip(names, drawn, strict=True):
            exact = frame[name].dtype.kind in "iu" and not pd.isna(cells).any()
            columns[name] = np.round(np.asarray(cells)).astype(np.int64) if exact else cells
    return pd.DataFrame(columns)


def _amounts(values: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The quantiles of a series of numbers. A column that never varies stays as it is."""
    found, varies = np.tile(values[0], (len(grid), 1)), np.ptp(values, axis=0) > 0
    if varies.any():
        values = values[:, varies]
        spreads = ["equal", "own"] + ["proportional"] * bool(values.min() >= 0)
        shaped = [partial(_shaped, width, spread) for width in _BANDWIDTHS for spread in spreads]
        candidates: list[_Quantiles] = [_own, _pooled, *shaped] if varies.sum() > 1 else [_own]
        found[:, varies] = _best(candidates, values, weights)(values, weights, grid)
    return found


def _own(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(values, axis=0, kind="stable")
    reached = np.cumsum(weights[order], axis=0)
    places = [np.searchsorted(column[:-1], levels * column[-1]) for column in reached.T]
    return np.take_along_axis(np.take_along_axis(values, order, 0), np.transpose(places), 0)


def _pooled(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    width = values.shape[1]
    return np.tile(_own(values.reshape(-1, 1), np.repeat(weights, width), levels), width)


def _shaped(
    bandwidth: float, spread: str, values: np.ndarray, weights: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """One shape for all columns, around means that are smoothed over `bandwidth` stages."""

    def smoothed(numbers: np.ndarray) -> np.ndarray:
        return gaussian_filter1d(numbers, bandwidth, mode="nearest") if bandwidth else numbers

    means = np.average(values, axis=0, weights=weights)
    centres = smoothed(means) + smoothed(means - smoothed(means))  # Twice, to keep the peaks.
    scales = np.ones(len(means))
    if spread == "proportional":
        scales = centres = np.maximum(centres, smoothed(means) / 2)
    elif spread == "own":
        scales = smoothed(np.average(np.abs(values - centres), axis=0, weights=weights))
    shape = np.divide(values - centres, scales, out=np.zeros(values.shape), where=scales > 0)
    found = (centres + scales * _pooled(shape, weights, levels)).clip(values.min(), values.max())
    return found if (values % 1).any() else found.round()


def _best(candidates: list[_Quantiles], values: np.ndarray, weights: np.ndarray) -> _Quantiles:
    """The candidate with the least quantile loss on the rows that it was not given."""
    fold, losses = np.arange(len(values)) % FOLDS, np.zeros(len(candidates))
    for out in (fold == index for index in np.unique(fold) if len(candidates) > 1):
        for index, quantiles in enumerate(candidates):
            errors = values[out, None] - quantiles(values[~out], weights[~out], _SCORED_LEVELS)
            loss = errors * (_SCORED_LEVELS[:, None] - (errors < 0))
            losses[index] += weights[out] @ loss.sum(axis=(1, 2))
    return candidates[int(np.argmin(losses))]
