"""A whole distribution from a few of its quantiles.

The quantile function is drawn against the normal score z of the level. Each piece has the form
a + b * exp(c * z), so a normal and a lognormal distribution both come back as they were.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exprel, ndtri

from ...support.errors import DataError, check_choice, listing, notice
from ...support.tolerances import LARGEST_EXACT_INTEGER

_MOST_CURVATURE = 1.0  # That of a lognormal whose logarithm has a standard deviation of 1.


@dataclass(frozen=True, eq=False)
class QuantileCurve:
    """The quantile function through `values` at the normal `scores`, from `low` to `high`."""

    scores: np.ndarray
    values: np.ndarray
    low: float
    high: float
    integer: bool

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles at these levels."""
        scores, values, wanted = self.scores, self.values, ndtri(levels)
        inner = _curvatures(scores, values) if len(scores) > 2 else np.zeros(1)
        around = np.pad(inner, 1, mode="edge")
        piece = np.clip(np.searchsorted(scores, wanted) - 1, 0, len(scores) - 2)
        ends = scores[piece], scores[piece + 1], values[piece], values[piece + 1]
        found = _through(wanted, *ends, (around[piece] + around[piece + 1]) / 2)
        found = np.where(wanted > scores[-1], _upper_tail(wanted, scores, values), found)
        mirrored = -_upper_tail(-wanted, -scores[::-1], -values[::-1])
        found = np.clip(np.where(wanted < scores[0], mirrored, found), self.low, self.high)
        return np.rint(found).astype(np.int64) if self.integer else found


def quantile_curves(table: pd.DataFrame, kinds: Mapping[Any, Any]) -> dict[Hashable, QuantileCurve]:
    """A curve for each line of a `quantile_table`. Crossed quantiles are sorted."""
    curves, crossed, certain = {}, [], []
    for name, cells in zip(table.index, table.to_numpy(), strict=True):
        there = ~np.isnan(cells)
        levels, values = table.columns.to_numpy(float)[there], np.sort(cells[there])
        curves[name] = _curve(name, levels, values, kinds.get(name))
        if (values != cells[there]).any():
            crossed.append(name)
        if values[0] == values[-1]:
            certain.append(name)
    if crossed:
        notice(f"The quantiles of {listing(crossed, 4)} cross, so they were sorted.")
    if certain:
        notice(
            f"All quantiles of {listing(certain, 4)} are equal, so every scenario has that value. "
            "If another can come, add a level further out, such as 0.99."
        )
    return curves


def _curve(name: Hashable, levels: np.ndarray, values: np.ndarray, kind: Any) -> QuantileCurve:
    """The curve through rising quantiles. The levels 0 and 1 are bounds."""
    inside = (levels > 0) & (levels < 1)
    if inside.sum() < 2:
        raise DataError(
            f"{name!r} needs quantiles at two levels or more between 0 and 1, and has "
            f"{inside.sum()}. Fill in its line."
        )
    if kind is not None:
        check_choice(f"The kind of column {name!r}", kind, ("integer", "continuous"))
    whole = (values % 1 == 0).all() and np.abs(values).max() < LARGEST_EXACT_INTEGER
    low = values[0] if levels[0] == 0 else 0.0 if values[0] >= 0 else -np.inf
    high = values[-1] if levels[-1] == 1 else np.inf
    integer = kind == "integer" or (kind is None and bool(whole))
    return QuantileCurve(ndtri(levels[inside]), values[inside], low, high, integer)


def _curvatures(scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At each inner point, how fast the slope's logarithm grows. It is 0 beside a flat piece."""
    slopes = np.diff(values) / np.diff(scores)
    rising = (slopes[:-1] > 0) & (slopes[1:] > 0)
    ratios = np.divide(slopes[1:], slopes[:-1], out=np.ones(len(rising)), where=rising)
    found = np.log(ratios) / ((scores[2:] - scores[:-2]) / 2)
    return np.clip(found, -_MOST_CURVATURE, _MOST_CURVATURE)


def _through(wanted: np.ndarray, start: Any, stop: Any, first: Any, last: Any, bend: Any) -> Any:
    """The curve with the curvature `bend` from `first` at the score `start` to `last` at `stop`."""
    gone, length = wanted - start, stop - start
    return first + (last - first) * gone * exprel(bend * gone) / (length * exprel(bend * length))


def _upper_tail(wanted: np.ndarray, scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The curve beyond the last quantile.

    It is fitted to three that lie well apart, since close ones may differ by rounding alone.
    """
    if len(scores) == 2:
        return _through(wanted, scores[0], scores[1], values[0], values[1], 0.0)
    first = min(int(np.abs(scores).argmin()), len(scores) - 3)
    halfway = (scores[first] + scores[-1]) / 2
    middle = first + 1 + int(np.abs(scores[first + 1 : -1] - halfway).argmin())
    bend = _curvatures(scores[[first, middle, -1]], values[[first, middle, -1]])[0]
    start = middle if values[middle] < values[-1] else first
    return _through(wanted, scores[start], scores[-1], values[start], values[-1], bend)
